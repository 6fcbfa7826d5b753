"""Hypothesis tests on residuals, parameters and the cointegrating rank."""
