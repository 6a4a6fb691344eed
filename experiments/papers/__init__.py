"""One module per paper. Each has `checks(full)`, which yields `Check`s."""
