"""The candidate meters and key streams of a flowsheet, as a criterion keeps them whichever kernel it uses."""

import json
import weakref
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.structure import Structure, of_model
from snd_jax.estimation.models import GraphModel
from snd_jax.kernels.pytree import Leaf, pytree
from snd_jax.plants.base import positions
from snd_jax.plants.graph import StreamGraph
from snd_jax.plants.measurement import Rows, as_model, names_in, require_variance


def packed_text(names: Any) -> Leaf:
    """Names as the bytes of padded JSON. As a leaf of one of a few sizes, they seldom cause a compilation."""
    text = json.dumps(names).encode()
    return np.frombuffer(text.ljust(max(1 << len(text).bit_length(), 1024)), np.uint8)


@pytree
class Meters:
    """All fields are leaves, so that they follow their criterion through `jit` and cause no compilation."""

    ends: Int[Leaf, "2 streams"]
    stream: Int[Leaf, " n"]  # that each candidate meters
    variance: Float[Leaf, " n"]
    keys: Int[Leaf, " keys"]
    text: Leaf  # the names of the streams and of the candidates, as the bytes of padded JSON

    @property
    def size(self) -> int:
        return len(self.stream)

    @property
    def graph(self) -> StreamGraph:
        source, target = np.asarray(self.ends)
        return StreamGraph(source, target, int(max(source.max(), target.max())) + 1)

    def names(self, of: Literal["streams", "candidates", "keys"]) -> list[str]:
        streams, candidates = json.loads(np.asarray(self.text).tobytes())
        if of == "keys":
            return [streams[key] for key in np.asarray(self.keys)]
        return list(streams if of == "streams" else candidates)

    def dependent_keys(self) -> Bools:
        """Which keys the balances determine from the keys before them."""
        graph, keys = self.graph, np.asarray(self.keys)
        others = np.flatnonzero(~np.isin(np.arange(graph.size), keys))
        return graph.spanning_forest(np.concatenate([others, keys[::-1]]))[keys]

    def keys_determine_all(self) -> bool:
        graph = self.graph
        return graph.freedom(~np.isin(np.arange(graph.size), np.asarray(self.keys))) == 0

    def cheapest(self, prices: Floats) -> Bools | None:
        """The cheapest design that makes the keys observable, if they determine every other stream."""
        if not self.keys_determine_all():
            return None
        graph, stream, order = self.graph, np.asarray(self.stream), np.argsort(prices, kind="stable")
        metered, first = np.unique(stream[order], return_index=True)
        least = np.full(graph.size, np.inf)
        least[metered] = prices[order[first]]
        needed, mask = graph.cheapest_meters(least), np.zeros(self.size, bool)
        mask[order[first]] = needed[metered] & (least[needed] < np.inf).all()
        return mask

    def structure(self, kernel: str = "star-mesh elimination on the graph", **part: Any) -> Structure:
        """The structure with one candidate for each meter. The keywords are those of `Part`."""
        if self not in _unpacked:
            stream, variance, keys = map(np.asarray, (self.stream, self.variance, self.keys))
            model = GraphModel(self.graph, stream, variance.astype(np.float64), keys)
            _unpacked[self] = model, tuple(self.names("candidates"))
        model, names = _unpacked[self]
        return of_model(model, self.size, names, kernel=kernel, **part)


_unpacked = weakref.WeakKeyDictionary[Meters, tuple[GraphModel, tuple[str, ...]]]()


def meters_of(
    rows: Rows, variance: ArrayLike | None, options: Mapping[str, Any], *more: Any, independent: bool
) -> Meters | None:
    """The meters, if a criterion's arguments say no more than a flowsheet, variances and key streams do.

    `more` are its further arguments. None of them may be traced.
    """
    model, names = as_model(rows), names_in(options.get("of"))
    if model is None or (graph := model.graph) is None:
        return None
    given = {key for key, value in options.items() if value is not None} - {"dtype", "of" if names else ""}
    if given or arrays.is_traced(variance, *more) or (variance is None and model.covariance is not None):
        return None
    places = model.plant.places
    keys = positions("of", model.of_interest(names, independent=independent), places)
    variance = require_variance(model) if variance is None else variance
    return Meters(
        np.array([graph.source, graph.target]),
        model.at,
        arrays.vector("variance", variance, len(model.at), sign="non-negative"),
        np.array(keys),
        packed_text([places, model.candidate_names]),
    )
