"""Searches: one file per method, and one driver that owns time, progress and checkpoints."""
