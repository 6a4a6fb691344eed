"""Criteria on the covariance of a Kalman filter: steady, over a horizon, and with sampling periods."""
