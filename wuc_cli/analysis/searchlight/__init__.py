"""`wuc searchlight`."""
