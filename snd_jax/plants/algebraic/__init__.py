"""Plants given by nonlinear steady-state equations, which are linearised at the nominal point."""
