"""Predictive distributions, and their accuracy."""
