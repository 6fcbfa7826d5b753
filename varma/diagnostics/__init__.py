"""Tests on residuals and parameters, sample correlations, and their plots."""
