"""Searching on a flowsheet's graph, as a resistor network. All of this is host code.

A meter's variance is its stream's conductance, and an unmeasured stream is a short circuit. The variance of a
reconciled flow is then a conductance of the network, and a change of one meter is a rank-one update.
"""
