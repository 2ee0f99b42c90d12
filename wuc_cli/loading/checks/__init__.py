"""Checks on a first level's runs, for faults that would silently bias its distances."""
