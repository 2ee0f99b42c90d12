"""Tests of scores and maps, in one subject and over subjects."""
