"""One module per family of kernels. Each has `run()`, which yields `Comparison`s."""
