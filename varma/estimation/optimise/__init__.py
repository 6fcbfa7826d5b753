"""Quasi-Newton ascent, and the test of a maximum."""
