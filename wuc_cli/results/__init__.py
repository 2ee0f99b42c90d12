"""Internal: what wuc stores, and reads again: RDMs, saved spheres and maps."""
