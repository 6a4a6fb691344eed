"""Real readings: their reconciled values, their tests, and what a history says of each meter."""
