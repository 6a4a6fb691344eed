"""Equations and quantities written as text: parsed, differentiated with checks, and traced by JAX."""
