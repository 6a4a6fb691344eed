"""The covariance criteria of steady-state data reconciliation."""
