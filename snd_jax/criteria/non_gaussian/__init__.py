"""The sampled divergence: estimates under any noise, their density, and its distance from a reference."""
