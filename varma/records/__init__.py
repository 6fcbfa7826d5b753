"""A specification with its estimate and data: what analysis and storage work on."""
