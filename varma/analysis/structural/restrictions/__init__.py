"""Zeros, signs and narrative: their language, and the rotations that meet them."""
