"""Tests of the product as a whole: its docs, its promises and the real data."""
