"""The `gramian` criterion: a measure of what a design's sensors tell about a nonlinear plant's parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.criteria.gramian.details import Diagnostics, Stored, relative_spectrum
from snd_jax.criteria.gramian.summed import NEGLIGIBLE, Summed, summed
from snd_jax.criteria.gramian.traced import TracedMeasure
from snd_jax.criteria.steady import measures
from snd_jax.criteria.steady.builders import CONVEX, LOG_CONVEX
from snd_jax.criteria.steady.covariance import MEASURES, Covariance
from snd_jax.criteria.steady.origin import Origin
from snd_jax.criteria.structure import Part, Structure
from snd_jax.errors import InputError, suggest
from snd_jax.estimation.dense.information import Information
from snd_jax.estimation.dense.preparation import prepare
from snd_jax.estimation.models import DenseModel
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.dense.echelon import square_root
from snd_jax.kernels.pytree import on_device, pytree, require_precision
from snd_jax.plants.base import labels
from snd_jax.plants.ode.ekf import Learning
from snd_jax.plants.ode.perturbations import ObservabilityCovariance
from snd_jax.plants.ode.plant import place_numbers

MeasureName = Literal["trace", "norm", "log_det", "min_eigenvalue"]

# Relative eigenvalues in this range may be information or round-off.
DOUBTFUL = (1e-14, 1e-9)


@pytree
class Strength(Criterion):
    """Minus the trace or the largest eigenvalue, which singular matrices have too."""

    information: Summed
    floor: Summed | None  # for the largest eigenvalue: matrices whose trace is never below it
    diagnostics: Stored

    @property
    def size(self) -> int:
        return self.information.size

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(CONVEX, convex=self.floor is None)

    def chunk(self, batch: int) -> int:
        return self.information.chunk(batch)

    def _focus(self, block: Float[Array, "batch q q"]) -> Float[Array, "batch q q"]:
        """G, such that the measure is trace(G S)."""
        if self.floor is None:
            return jnp.broadcast_to(jnp.eye(block.shape[1], dtype=block.dtype), block.shape)
        top = lapack.eigh(jnp.nan_to_num(block))[1][:, :, -1:]
        return top @ top.mT

    def score(self, masks: Masks) -> Values:
        return self.gradient(masks)[0]

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        block, lift = self.information.complement(weights)
        focus = self._focus(block)
        return -(focus * block).sum(axis=(1, 2)), -self.information.inner(lift @ focus @ lift.mT)

    def lower_bound(self) -> Criterion | None:
        return None if self.floor is None else Strength(self.floor, None, self.diagnostics)

    def explain(self, mask: ArrayLike) -> Details:
        return self.diagnostics.restored().details(one_mask(mask, self.size))


@pytree
class Volume(Covariance):
    """Minus the log determinant or the smallest eigenvalue, which are +inf for a singular matrix."""

    diagnostics: Stored

    def structure(self) -> Structure:
        """A candidate is a bundle of the rows of its matrix's square root."""
        if self.information.skip:
            return Structure(
                self.size, reason="its matrices hold the states too, and are not split into rows"
            )
        (rows, _, owners), keys = self.information.on_host(), np.asarray(self.of, np.float64)
        model, measure = (
            DenseModel(rows, np.ones(len(rows)), rows[:0], keys),
            MEASURES.get(type(self.measure)),
        )
        part = Part(model, owners, measure, np.ones(len(keys)), conditioned=self._least_squares)
        return Structure(self.size, parts=(part,))

    def explain(self, mask: ArrayLike) -> Details:
        return self.diagnostics.restored().details(one_mask(mask, self.size))


def gramian(
    matrices: ObservabilityCovariance | ArrayLike,
    variance: ArrayLike = 1.0,
    *,
    measure: MeasureName = "trace",
    at: ArrayLike | None = None,
    scaled: bool = False,
    state_prior: float | None = None,
    learning: Callable[[Bools], Learning] | None = None,
    names: Sequence[str] | None = None,
    dtype: DTypeLike | None = None,
) -> Criterion:
    """Minus a measure of the parameter block of W = Σ mₖ Wₖ / vₖ, the design's observability covariance.

    The sum is exact for a nonlinear plant too, if the sensors' noise is independent and they do not act on
    the plant. `matrices` and `variance` may be traced. Source: Singh and Hahn (see docs/nonlinear-plants.md).

    Args:
        matrices: from `snd.plants.observability_covariance`, or parameter blocks of shape (places, q, q).
        variance: of each candidate's noise.
        measure: "trace", "norm" (the largest eigenvalue), "log_det" or "min_eigenvalue". With the last two, a
            design whose block is singular scores +inf.
        at: each candidate's place, as a number; default: one candidate per place.
        scaled: measure the block in scaled parameters, and not in their own units.
        state_prior: if given, the initial state is unknown, and the block is W_pp − W_pn (W_nn + λI)⁻¹ W_np
            with this λ: the sampling interval over the prior variance of a scaled state.
        learning: runs `snd.plants.extended_kalman` on one design, for `explain` to show.
        names: what `explain` calls the parameters.

    >>> import snd_jax as snd
    >>> lag = snd.plants.ode(lambda x, p, u: p - x, guess=[0.0], parameters=[1.0])
    >>> matrices = snd.plants.observability_covariance(lag, 10.0, full_matrix=True)
    >>> [round(float(gramian(matrices, state_prior=prior)([1])), 4) for prior in (None, 0.0)]
    [-8.5001, -8.0002]
    """
    require_precision(dtype)
    if measure not in get_args(MeasureName):
        raise InputError(f"Unknown `measure` {measure!r}. {suggest(str(measure), get_args(MeasureName))}")
    source = matrices if isinstance(matrices, ObservabilityCovariance) else _given(matrices)
    count = len(source.parameters)
    if names is not None:
        source = dataclasses.replace(source, parameters=labels("names", names, count, "p"))
    if state_prior is not None:
        state_prior = float(arrays.vector("state_prior", state_prior, 1, sign="non-negative")[0])
        if not source.states:
            raise InputError("`state_prior` needs matrices that hold the states too: `full_matrix=True`.")
    places = place_numbers(at, len(source.places))
    if arrays.is_traced(variance):
        variance = jnp.asarray(variance, float)
        shape = arrays.vector("variance", np.ones(variance.shape), len(places)).shape
        variances: Any = jnp.broadcast_to(variance, shape)
    else:
        variances = arrays.vector("variance", variance, len(places), sign="positive")
    diagnostics = Diagnostics(source, places, variances, measure, scaled, state_prior, learning)
    blocks = diagnostics.blocks(source.matrices)
    skip, identity = blocks.shape[1] - count, np.eye(count)
    information = summed(blocks, skip, state_prior or 0.0)
    if arrays.is_traced(blocks):
        return on_device(TracedMeasure(information, measure), dtype)
    stored = diagnostics.stored()
    if not information.skip_regular:
        _require_clear_ranks(blocks[:, :skip, :skip], [source.places[place] for place in places])

    if measure == "trace" or (measure == "norm" and count == 1):
        traces = information if skip else summed(np.einsum("kii->k", blocks)[:, None, None])
        return on_device(Strength(traces, None, stored), dtype)
    if measure == "norm":
        # The largest eigenvalue of a sum is at most the sum of the largest eigenvalues.
        floor = information if skip else summed(np.linalg.norm(blocks, 2, axis=(1, 2), keepdims=True))
        return on_device(Strength(information, floor, stored), dtype)

    factored: Information = information
    of = identity
    if not skip:
        factored, of = prepare([square_root(block) for block in blocks], identity[:0], identity)
    scalar: measures.Measure = measures.WeakestDirection(of.T)
    if measure == "log_det":
        scalar = measures.LogDeterminant(2 * np.linalg.slogdet(of)[1], identity)
    traits = LOG_CONVEX if measure == "log_det" else CONVEX
    origin, weights = Origin(None), np.ones(len(of))
    return on_device(
        Volume(factored, scalar, of, None, origin, weights, source.parameters, traits, stored), dtype
    )


def _given(matrices: ArrayLike) -> ObservabilityCovariance:
    traced = arrays.is_traced(matrices)
    blocks: Any = jnp.asarray(matrices, float) if traced else arrays.numbers("matrices", matrices)
    if blocks.ndim != 3 or blocks.shape[1] != blocks.shape[2] or not blocks.size:
        raise InputError(f"`matrices` must hold one square matrix per place, not have shape {blocks.shape}.")
    places, count, _ = blocks.shape
    if traced:
        checked = (blocks + blocks.mT) / 2
    else:
        checked = np.array([arrays.covariance(f"matrices[{k}]", W, count) for k, W in enumerate(blocks)])
    parameters = labels("parameters", None, count, "p")
    return ObservabilityCovariance(
        checked, None, np.ones(count), 0, parameters, labels("places", None, places, "y")
    )


def _require_clear_ranks(state_blocks: Floats, places: Sequence[str]) -> None:
    """Without a prior, the Schur complement depends on the exact rank of the state block."""
    for place, block in zip(places, state_blocks, strict=True):
        spectrum = relative_spectrum(block)
        if ((spectrum > DOUBTFUL[0]) & (spectrum < DOUBTFUL[1])).any():
            least = NEGLIGIBLE * np.einsum("kii->i", state_blocks).max()
            raise InputError(
                f"A sensor at {place!r} sees some initial states so faintly that round-off would decide the "
                f"result. Give a `state_prior` above {least:.1g}."
            )
