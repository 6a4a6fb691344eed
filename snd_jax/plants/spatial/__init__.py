"""Fields: a quantity with a Gaussian prior at many places, and tables of the events that sensors detect."""
