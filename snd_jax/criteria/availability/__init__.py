"""Unavailability: the chance that sensors which are down leave a variable that cannot be estimated."""
