"""Bayesian estimation of a VARMA model with a Minnesota prior. docs/theory.md has the model."""
