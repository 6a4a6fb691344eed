"""Least-squares estimation from a set of readings: gains, covariances, observability and redundancy."""
