"""Compiled loops that start without numba, which is needed only to compile them."""
