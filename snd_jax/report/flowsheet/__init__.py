"""Drawings of a flowsheet: which streams to show, and where."""
