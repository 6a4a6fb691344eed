"""Batched numerics of small dense matrices."""
