"""`wuc glm`."""
