"""Structural shocks and their effects."""
