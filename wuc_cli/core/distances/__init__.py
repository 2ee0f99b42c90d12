"""From one region's patterns to its distances, with their errors and tests."""
