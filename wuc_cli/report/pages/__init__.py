"""HTML reports, with their findings and methods in words."""
