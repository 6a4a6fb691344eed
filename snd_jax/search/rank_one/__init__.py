"""Heuristics for any linear Gaussian model, by rank-one updates. They prove nothing.

`restated.py` turns a problem into channels and groups of variances. `greedy.py` and `construction.py` give a
first design, and `local_search.py` improves it: `neighbourhood.py` reduces the plant to the few places that
one step may change, and `annealing.py` searches among them.
"""
