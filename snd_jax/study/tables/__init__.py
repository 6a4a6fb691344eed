"""The tables of a config. Every module here is imported, and registers its plant kinds and criteria.

None of them may load JAX when imported: each imports what it builds inside `build`.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
