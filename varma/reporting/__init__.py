"""Labelled arrays, tables, and what all charts share."""
