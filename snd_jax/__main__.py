"""`python -m snd_jax` is the `snd` command."""

from snd_jax.cli import main

if __name__ == "__main__":
    main()
