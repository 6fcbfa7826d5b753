"""Maps from a parameter vector theta to a model's matrices."""
