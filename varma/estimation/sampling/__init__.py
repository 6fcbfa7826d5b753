"""A fit's log density for other people's code, and chains from its posterior."""
