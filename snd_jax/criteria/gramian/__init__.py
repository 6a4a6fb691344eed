"""Criteria of the observability covariance matrices of nonlinear plants."""
