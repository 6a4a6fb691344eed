"""Batched small-matrix numerics. Nothing here knows of sensors."""
