"""SPM's first levels."""
