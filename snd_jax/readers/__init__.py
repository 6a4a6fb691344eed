"""Stream tables, sensor catalogues and matrices, read as people and other programs save them.

Every fault in a file is an `InputError` that names the file, the row and column, the cause and the fix.
Nothing here imports JAX.
"""

from snd_jax.readers.files.text import read_text
from snd_jax.readers.flowsheets import read_stream_table, read_streams
from snd_jax.readers.matrices import read_column, read_labelled, read_matrix
from snd_jax.readers.tables.catalogue import read_catalogue, read_catalogue_table
from snd_jax.readers.tables.streams import StreamTable

__all__ = [
    "StreamTable",
    "read_catalogue",
    "read_catalogue_table",
    "read_column",
    "read_labelled",
    "read_matrix",
    "read_stream_table",
    "read_streams",
    "read_text",
]
