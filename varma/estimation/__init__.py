"""The estimators, their covariances, and an estimate with its sample or applied to other data."""
