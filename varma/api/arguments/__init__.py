"""Checks of the arguments that several entry points share."""
