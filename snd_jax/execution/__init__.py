"""Chunks over cores, devices and workers."""
