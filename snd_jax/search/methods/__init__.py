"""One module for each `method` of a search."""
