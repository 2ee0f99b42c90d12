"""FSL's FEAT folders."""
