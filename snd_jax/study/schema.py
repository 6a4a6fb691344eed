"""`python -m snd_jax.config.schema`, under its name in release 0.1.0."""

import runpy

if __name__ == "__main__":
    runpy.run_module("snd_jax.config.schema", run_name="__main__")
