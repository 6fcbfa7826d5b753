"""Turn a user's data into checked arrays with their dates, regressors and transforms."""
