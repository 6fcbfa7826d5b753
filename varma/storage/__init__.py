"""Save fits to files, and load them."""
