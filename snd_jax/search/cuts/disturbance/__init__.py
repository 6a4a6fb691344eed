"""Cuts for any linear Gaussian model: a disturbance that moves a key must be seen by the sensors."""
