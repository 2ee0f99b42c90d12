"""Internal: bytes to arrays and back, and writing files safely."""
