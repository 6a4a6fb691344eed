"""What a history of readings says of each meter: whether it froze, how noisy it is, and when a bias began."""
