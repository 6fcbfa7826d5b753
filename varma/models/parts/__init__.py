"""The parts from which a model to be estimated is put together."""
