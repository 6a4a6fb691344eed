"""Fitting and testing real readings, a batch of rows at a time."""
