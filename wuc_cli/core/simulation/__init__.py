"""Patterns and noise with a known truth, and how often each measure finds it."""
