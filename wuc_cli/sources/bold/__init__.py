"""What `wuc glm` needs besides the BOLD images: timing, events and confounds."""
