"""Go through every design within the limits: a compiled screen, and the host loop that feeds it."""
