"""Names that a package exports without importing them until they are used, so that JAX loads late."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any


def exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__` that finds each name in its home, a module relative to `package`."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(homes[name], package)
        is_the_module = homes[name].endswith(f".{name}") and name not in vars(module)
        return module if is_the_module else getattr(module, name)

    return find


def import_every_module(package: str) -> None:
    """Import each module of `package`, so that it registers what it defines."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
