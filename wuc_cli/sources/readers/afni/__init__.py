"""AFNI's first levels."""
