"""The entry points that fit a model or choose its form, and the fits that they return."""
