"""Cuts that work on a flowsheet's graph, one neighbourhood at a time, and so take plants of any size."""
