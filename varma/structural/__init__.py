"""Structural analysis: identification, impulse responses, bands and decompositions."""
