"""Criteria of a Gaussian field, which work with the prior covariance of the readings."""
