"""Maximum likelihood for a VARMA model."""
