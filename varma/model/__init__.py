"""VARMA models: templates, parametrisations, error distributions and the likelihood."""
