"""Input: checked once, with its names and dates kept; file readers; bundled data."""
