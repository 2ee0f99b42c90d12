"""Building models, and matching them to the data."""
