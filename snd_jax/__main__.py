"""`python -m snd_jax` is the `snd` command."""

from snd_jax.cli import command

if __name__ == "__main__":
    command()
