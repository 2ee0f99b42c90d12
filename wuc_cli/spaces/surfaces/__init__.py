"""The cortical surface: meshes, the spaces of vertices and grayordinates, and their discs."""
