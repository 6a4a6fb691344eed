"""The tables of a config. Every module here is imported, and registers its plant kinds and criteria.

None of them may load JAX when imported: each imports what it builds inside `build`.
"""

from snd_jax.lazy import import_every_module

import_every_module(__name__)
