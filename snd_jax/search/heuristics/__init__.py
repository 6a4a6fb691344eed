"""Ways to find good designs that prove nothing: rounding, local search and evolution."""
