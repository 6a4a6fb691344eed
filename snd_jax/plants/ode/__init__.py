"""Nonlinear plants given by ordinary differential equations."""
