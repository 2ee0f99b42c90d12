"""Comparing RDMs with models. A new measure is one entry in `measures.MEASURES`."""
