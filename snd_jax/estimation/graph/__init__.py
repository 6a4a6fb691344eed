"""Estimation on a flowsheet's graph, as a resistor network.

A stream's conductance is the variance of its meters' combined reading, and an unmeasured stream is a short
circuit. With I a stream's information (1 / conductance) and G the conductance between its ends through the
rest of the network, its reconciled flow has the variance 1 / (I + 1 / G).
"""
