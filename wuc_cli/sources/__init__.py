"""Internal: first levels, as lists of which file holds which run and condition."""
