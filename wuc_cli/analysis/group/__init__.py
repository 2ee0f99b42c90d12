"""Tests over subjects, of regions and of maps."""
