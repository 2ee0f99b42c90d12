"""Brain images."""
