"""V, the covariance of the distances: what fixes it, and how to multiply by it and its inverse."""
