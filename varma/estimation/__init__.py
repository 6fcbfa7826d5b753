"""Estimators, on plain arrays."""
