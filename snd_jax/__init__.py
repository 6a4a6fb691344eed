"""Sensor network design in JAX."""
