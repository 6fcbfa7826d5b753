"""The longer methods of a fit, by topic. Each checks its arguments, delegates and labels."""
