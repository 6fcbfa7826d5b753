"""Tests on residuals and parameters."""
