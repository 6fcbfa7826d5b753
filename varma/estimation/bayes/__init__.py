"""Estimation with a Minnesota prior."""
