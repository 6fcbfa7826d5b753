"""The numerical maximisation of a VARMA likelihood."""
