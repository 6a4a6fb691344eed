"""The schema of a config, and the way from a config to a problem. Checking one loads no JAX."""
