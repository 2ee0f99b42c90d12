"""Simulated inputs and textbook formulas that the tests share."""
