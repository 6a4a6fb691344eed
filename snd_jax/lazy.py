"""Names that a package exports without importing them until they are used, so that JAX loads late."""

import functools
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from snd_jax.arguments import explained


@functools.cache
def _public(package: str, function: Any) -> Any:
    """`function` as `package` offers it to users, with an argument of the wrong kind `explained`."""
    public = explained(function)
    public.__module__ = package  # where pickle finds it
    return public


def exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__` that finds each name in its home, a module relative to `package`."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(homes[name], package)
        is_the_module = homes[name].endswith(f".{name}") and name not in vars(module)
        found = module if is_the_module else getattr(module, name)
        return _public(package, found) if inspect.isfunction(found) else found

    return find


def export_lazily(package: str, homes: Mapping[str, str]) -> None:
    """Give `package` the names of `homes`, which `dir` lists too. A name may also be that of a submodule."""

    class Package(ModuleType):
        def __setattr__(self, name: str, value: Any) -> None:
            # Importing a submodule binds its name here, which would hide the function of that name.
            if name not in homes or not isinstance(value, ModuleType):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*homes, *(name for name in vars(self) if name.startswith("__"))})

    module = sys.modules[package]
    module.__class__ = Package
    vars(module).update(__all__=sorted(homes), __getattr__=exports(package, homes))


def import_every_module(package: str) -> None:
    """Import each module of `package`, so that it registers what it defines."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
