"""The home of config tables in release 0.1.0, kept for criteria written against it. New ones go in
`snd_jax/config/tables`."""

from snd_jax.lazy import import_every_module

import_every_module(__name__)
