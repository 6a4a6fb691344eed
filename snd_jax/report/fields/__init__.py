"""The map of a field, for the page and as a plot."""
