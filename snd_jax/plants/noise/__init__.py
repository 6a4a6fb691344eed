"""Noise models that are not Gaussian, and their fit to recorded errors."""
