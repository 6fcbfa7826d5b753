"""Checked arrays with their dates, transformations, regressors and aggregates."""
