"""The model that a dense criterion was built from, which it keeps so that it can state its structure."""

import dataclasses
import json
import weakref
from typing import Any, TypeVar

import jax
import numpy as np

from snd_jax.criteria.base import dtype_of
from snd_jax.criteria.steady.graph.meters import Meters, packed_text
from snd_jax.criteria.structure import Structure, of_model
from snd_jax.estimation.models import DenseModel, Model
from snd_jax.kernels.pytree import HostArray, Leaf, on_device, pytree
from snd_jax.plants.measurement import Rows, as_model

T = TypeVar("T")
DENSE = "dense factorisation"
TRACED = "it was built from traced plant data, which gives no model on the host"


@pytree
class Origin:
    """All fields are leaves, so that they follow their criterion through `jit` and cause no compilation."""

    numbers: tuple[HostArray, ...] | None  # the fields of a `DenseModel`; None if they were traced
    meters: Meters | None = None  # in their place, for a flowsheet
    text: Leaf | None = None  # the candidates' names

    @classmethod
    def of(cls, *fields: Any) -> "Origin":
        """From the fields of a `DenseModel`."""
        return cls(tuple(map(HostArray.of, fields)))

    @property
    def is_traced(self) -> bool:
        return self.numbers is None and self.meters is None

    def structure(self, size: int, **part: Any) -> Structure:
        """The structure with one candidate for each reading. The keywords are those of `Part`."""
        if self.meters is not None:
            return self.meters.structure(kernel=f"{DENSE}, which suits this flowsheet and criterion", **part)
        if self not in _unpacked:
            model = None if self.numbers is None else DenseModel(*(array.numbers for array in self.numbers))
            names = None if self.text is None else tuple(json.loads(np.asarray(self.text).tobytes()))
            _unpacked[self] = model, names
        found, names = _unpacked[self]
        return (
            Structure(size, names, reason=TRACED)
            if found is None
            else of_model(found, size, names, kernel=DENSE, **part)
        )


_unpacked = weakref.WeakKeyDictionary[Origin, tuple[Model | None, tuple[str, ...] | None]]()


def on_plant(criterion: T, rows: Rows, meters: Meters | None = None) -> T:
    """A dense criterion with the names of its candidates and its flowsheet, if `rows` is a plant."""
    if (model := as_model(rows)) is None:
        return criterion
    known: dict[str, Any] = (
        {"meters": on_device(meters, dtype_of(criterion)), "numbers": None} if meters else {}
    )
    with jax.ensure_compile_time_eval():
        known = known or {"text": jax.device_put(packed_text(model.candidate_names))}

    def is_origin(node: Any) -> bool:
        return isinstance(node, Origin)

    def located(node: Any) -> Any:
        return dataclasses.replace(node, **known) if is_origin(node) else node

    return jax.tree.map(located, criterion, is_leaf=is_origin)  # type: ignore[no-any-return]
