"""From frames to checked arrays: dates, regressors and transforms."""
