"""The entry points: they take what a user passes and call the layers below."""
