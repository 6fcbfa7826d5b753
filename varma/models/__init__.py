"""VARMA models, templates and state space models, computed on plain arrays."""
