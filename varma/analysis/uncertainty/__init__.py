"""Bands, the bootstrap and Monte Carlo studies."""
