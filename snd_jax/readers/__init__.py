"""Stream tables, sensor catalogues and matrices, read as people save them.

Every fault in a file is an `InputError` that names the file, the row and column, the cause and the fix.
Nothing here imports JAX.
"""

from snd_jax.readers.matrices import read_column, read_matrix
from snd_jax.readers.tables import read_catalogue, read_streams
from snd_jax.readers.text import read_text

__all__ = ["read_catalogue", "read_column", "read_matrix", "read_streams", "read_text"]
