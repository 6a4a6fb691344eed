"""The classical requirements on a sensor network, scored on a flowsheet's graph."""
