"""Internal: from a first level to patterns with their noise, and to regions."""
