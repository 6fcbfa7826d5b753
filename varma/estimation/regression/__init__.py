"""Estimators that need only least squares."""
