"""Forecasts, responses, decompositions, tests and resampling, on plain arrays."""
