"""Random plants for experiments, which are the same on every platform and in every release."""
