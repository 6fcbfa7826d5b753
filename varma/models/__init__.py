"""Models, templates and state space forms, on plain arrays."""
