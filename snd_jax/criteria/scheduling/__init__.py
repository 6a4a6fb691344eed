"""Sensor scheduling: which sensors a Kalman filter reads at which step."""
