"""Steady-state criteria scored on a flowsheet's graph. `estimation.graph` explains the method."""
