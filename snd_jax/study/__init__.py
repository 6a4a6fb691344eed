"""Configs to problems, and results on disk."""
