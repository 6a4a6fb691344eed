"""Estimation from dense rows, for any linear Gaussian model."""
