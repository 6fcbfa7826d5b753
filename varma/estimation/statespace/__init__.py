"""Maximum likelihood for a user's own state space model."""
