"""What a change in some readings would do to the estimates, for each form of linear Gaussian model.

A channel is one measured quantity with all the information that its sensors give about it. `base.py` has the
interface, and `graph.py`, `dense.py`, `covariance.py` and `kalman.py` give it for each form.
"""
