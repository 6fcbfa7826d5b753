"""Fits and the other labelled results, their summaries, plots and files."""
