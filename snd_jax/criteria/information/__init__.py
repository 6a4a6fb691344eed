"""The expected information gain of Bayesian experimental design."""
