"""Numbers as people write them, with their units, currencies and coverage factors."""
