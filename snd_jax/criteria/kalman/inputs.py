"""Checks on the arguments of the Kalman criteria. Traced arrays are checked for their shapes only."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import Leaf, require_precision
from snd_jax.plants.base import labels
from snd_jax.plants.state_space import square, step_counts

# An eigenvalue of a correlation matrix that is this small is zero.
SINGULAR = 1e-13


class Options(TypedDict, total=False):
    """The keyword arguments that `kalman` and `multirate` both take."""

    covariance: ArrayLike | None
    """The covariance of the candidates' noise within one step, in place of `variance`. It may be singular."""
    P0: ArrayLike | None
    """The filtered covariance at step 0: a scalar, a diagonal or a matrix; default: Q."""
    of: ArrayLike | None
    """The combinations of interest, one per row; default: the states."""
    weights: ArrayLike | None
    """A factor on each variance of interest; default 1."""
    worst: bool
    """Take the largest weighted variance, not their sum."""
    free: tuple[ArrayLike, ArrayLike] | None
    """The rows and variances of readings that every design has at every step."""
    places: Sequence[Hashable] | None
    """A label per candidate; default: candidates with equal rows are at one place."""
    names: Sequence[str] | None
    """What `explain` calls the rows of `of`; default: x1, x2, ..."""
    dtype: DTypeLike | None
    """float64 unless "float32" is named."""


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The arguments in full shape. Each `Leaf` is a NumPy array, or traced."""

    A: Leaf
    Q: Leaf
    P0: Leaf
    of: Leaf
    weights: Leaf
    rows: Leaf  # the candidates', and then those of the free readings
    variances: Leaf  # of each row's independent noise
    periods: Ints  # of the candidates
    places: list[Hashable]
    names: tuple[str, ...]
    correlated: bool

    @property
    def size(self) -> int:
        return len(self.periods)

    @property
    def traced(self) -> bool:
        return arrays.is_traced(self.A, self.Q, self.P0, self.of, self.weights, self.rows, self.variances)


def array_module(*values: Any) -> Any:
    """jax.numpy if any of `values` is traced, and otherwise NumPy."""
    return jnp if arrays.is_traced(*values) else np


def _shaped(check: Callable[[Any], Floats], value: Any) -> Leaf:
    """`check(value)`. A traced value is broadcast as the check would, which runs on ones in its place."""
    if not arrays.is_traced(value):
        return check(value)
    value = jnp.asarray(value, float)
    return jnp.broadcast_to(value, check(np.ones(value.shape)).shape)


def _covariance(name: str, value: Any, size: int) -> Leaf:
    if not arrays.is_traced(value):
        return arrays.covariance(name, value, size)
    value = jnp.asarray(value, float)
    if value.ndim < 2:
        return jnp.diag(_shaped(lambda ones: arrays.vector(name, ones, size), value))
    value = _shaped(lambda ones: arrays.matrix(name, ones, rows=size, columns=size), value)
    return (value + value.T) / 2


def _rows(name: str, value: Any, states: int) -> Leaf:
    def check(given: Any) -> Floats:
        single = np.ndim(arrays.numbers(name, given)) == 0
        return arrays.matrix(name, square(name, given) if single else given, columns=states)

    return _shaped(check, value)


def _non_negative(name: str, value: Any, size: int) -> Leaf:
    return _shaped(lambda given: arrays.vector(name, given, size, sign="non-negative"), value)


def _split_noise(covariance: Floats) -> tuple[Floats, Floats]:
    """Variances v and loadings L with `covariance` = diag(v) + L Lᵀ, and v as large as it can evenly be."""
    from scipy.sparse.csgraph import connected_components

    variances = np.diag(covariance).copy()
    loadings = [np.zeros((len(variances), 0))]
    _, groups = connected_components((covariance != 0) & (np.outer(variances, variances) > 0))
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = groups == group
        sds = np.sqrt(variances[members])
        values, vectors = np.linalg.eigh(covariance[np.ix_(members, members)] / np.outer(sds, sds))
        share = values[0] if values[0] > SINGULAR * len(sds) else 0.0
        shared = values - share > SINGULAR * len(sds)
        loadings.append(np.zeros((len(variances), shared.sum())))
        loadings[-1][members] = sds[:, None] * vectors[:, shared] * np.sqrt(values[shared] - share)
        variances[members] *= share
    return variances, np.hstack(loadings)


def _with_noise_states(inputs: Inputs, loadings: Floats) -> Inputs:
    """Correlated noise as further states, which are drawn afresh at every step and which the sensors read."""
    count = loadings.shape[1]

    def padded(array: Leaf, below: int) -> Leaf:
        return array_module(array).pad(array, ((0, below), (0, count)))

    fresh = np.diag(np.arange(len(inputs.A) + count) >= len(inputs.A)).astype(float)
    read = np.pad(loadings, ((0, len(inputs.rows) - inputs.size), (len(inputs.A), 0)))
    return dataclasses.replace(
        inputs,
        A=padded(inputs.A, count),
        Q=padded(inputs.Q, count) + fresh,
        P0=padded(inputs.P0, count),
        of=padded(inputs.of, 0),
        rows=padded(inputs.rows, 0) + read,
        correlated=True,
    )


def _places(given: Sequence[Hashable] | None, rows: Leaf) -> list[Hashable]:
    if given is not None:
        if len(places := list(given)) != len(rows):
            raise InputError(f"`places` has {len(places)} labels for {len(rows)} candidates.")
        return places
    return list(range(len(rows))) if arrays.is_traced(rows) else [(row + 0.0).tobytes() for row in rows]


def checked(A: Any, C: Any, Q: Any, variance: Any, periods: Any, options: Options) -> Inputs:
    """The arguments of `kalman` or `multirate`, with any correlated noise turned into states."""
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
    require_precision(options.get("dtype"))
    keys = ("covariance", "P0", "of", "weights", "free")
    covariance, start, of, weights, free = (options.get(key) for key in keys)
    transition = _shaped(lambda given: square("A", given), A)
    states = len(transition)
    rows, noise = _rows("C", C, states), _covariance("Q", Q, states)
    size, places = len(rows), _places(options.get("places"), rows)
    if (variance is None) == (covariance is None):
        raise InputError("Give the sensors' noise as either `variance` or `covariance`.")
    if covariance is None:
        variances, loadings = _non_negative("variance", variance, size), np.zeros((size, 0))
    elif arrays.is_traced(covariance):
        raise InputError("`covariance` cannot be traced. Trace `variance`, or keep the covariance fixed.")
    else:
        variances, loadings = _split_noise(arrays.covariance("covariance", covariance, size))

    wanted = np.eye(states) if of is None else _rows("of", of, states)
    factors = _non_negative("weights", 1.0 if weights is None else weights, len(wanted))
    if not arrays.is_traced(wanted, factors) and not wanted[factors > 0].any():
        raise InputError("`of` or `weights` is all zeros, so nothing is of interest.")
    noises = [variances]
    if free is not None:
        if not isinstance(free, tuple | list) or len(free) != 2:
            raise InputError("`free` must be a pair: the rows, and their variances.")
        extra = _rows("free", free[0], states)
        noises.append(_non_negative("free", free[1], len(extra)))
        rows = array_module(rows, extra).vstack([rows, extra])
    inputs = Inputs(
        transition,
        noise,
        noise if start is None else _covariance("P0", start, states),
        wanted,
        factors,
        rows,
        array_module(noises).concatenate(noises),
        step_counts("periods", periods, size),
        places,
        labels("names", options.get("names"), len(wanted), "x"),
        correlated=False,
    )
    if inputs.traced and any(isinstance(part, np.ndarray) and not part.all() for part in noises):
        raise InputError(
            "An exact reading, or a correlation of exactly 1, needs a plant that is not traced. Give the "
            "reading a small variance, or build the criterion outside jit, vmap and grad."
        )
    return _with_noise_states(inputs, loadings) if loadings.size else inputs
