"""Criteria of a table of events: their impact, and how many are seen or told apart."""
