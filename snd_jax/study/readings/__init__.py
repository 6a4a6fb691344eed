"""Reconciling for a config: its meters, reconciliation.json, and the config with the estimated precisions."""
