"""The effect maps of nilearn and FitLins."""
