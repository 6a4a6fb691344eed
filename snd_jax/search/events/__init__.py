"""Searches for the criteria of events: their linear form in HiGHS, and a local search."""
