"""Confidence bands by the delta method, the bootstrap and posterior draws."""
