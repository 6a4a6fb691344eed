"""Set-up of the steady-state criteria from dense rows. Host code; `builders` has the formulas."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, Traits
from snd_jax.criteria.steady import measures
from snd_jax.criteria.steady.covariance import Covariance
from snd_jax.criteria.steady.origin import Origin
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.estimation.dense import traced
from snd_jax.estimation.dense.coordinates import EXACT, design
from snd_jax.estimation.dense.correlation import split_noise
from snd_jax.estimation.dense.information import Information
from snd_jax.estimation.dense.preparation import of_readings
from snd_jax.kernels.dense.echelon import independent_rows, square_root
from snd_jax.kernels.pytree import Leaf, on_device, require_precision

CONVEX = Traits(differentiable=True, convex=True, monotone=True)
LOG_CONVEX = dataclasses.replace(CONVEX, logarithmic=True)


class Options(TypedDict, total=False):
    """The keyword arguments that every steady-state criterion takes."""

    covariance: ArrayLike | None
    """The noise covariance `(n, n)`, instead of `variance`, for correlated noise."""
    of: ArrayLike | Sequence[str] | None
    """The combinations of interest, one per row; default: the identity. With a plant, a list of names."""
    prior: ArrayLike | None
    """An information matrix `(p, p)` that holds with no sensor at all."""
    names: Sequence[str] | None
    """What `explain` calls the rows of `of`; default: x1, x2, ..."""
    dtype: DTypeLike | None
    """float64 unless "float32" is named."""


@dataclasses.dataclass(frozen=True)
class _Model:
    """The arrays are NumPy's, or JAX's if the plant is traced."""

    information: Information
    of: Leaf  # K, in the trailing coordinates
    inverse: Leaf  # K⁻¹ and log |det K|, if K is square
    log_det: Leaf
    names: tuple[str, ...]
    dtype: DTypeLike | None
    origin: Origin
    exact_rows: Floats | None = None  # the exact readings and `of` as given, if there are any such readings
    given_of: Floats | None = None

    @property
    def xp(self) -> Any:
        return self.of.__array_namespace__()

    def criterion(
        self,
        measure: measures.Measure,
        traits: Traits = CONVEX,
        floor: measures.Measure | None = None,
        weights: Leaf = None,
    ) -> Criterion:
        scale = np.ones(len(self.of)) if weights is None else weights
        built = Covariance(self.information, measure, self.of, floor, self.origin, scale, self.names, traits)
        return on_device(built, self.dtype)

    def weights(self, given: ArrayLike | None) -> Leaf:
        return traced.vector("weights", 1.0 if given is None else given, len(self.of), sign="non-negative")

    def require_independent(self) -> None:
        if len(self.of) > self.of.shape[1]:
            extra = "some of them"
            if not arrays.is_traced(self.of):
                kept = set(independent_rows(np.asarray(self.of)))
                extra = listed(name for row, name in enumerate(self.names) if row not in kept)
            raise InputError(
                f"`of` must be independent for this criterion, but the others determine {extra}. "
                "Leave those out, or use `a` or `g`."
            )

    def can_be_exact(self) -> bool:
        """Whether exact readings can determine some combination of the independent variables of interest."""
        if self.exact_rows is None or self.given_of is None:
            return False
        rank = len(independent_rows(np.vstack([self.exact_rows, self.given_of])))
        return rank < len(independent_rows(self.exact_rows)) + len(self.given_of)

    def warn_if_exact(self, name: str) -> None:
        if self.can_be_exact():
            warnings.warn(
                f"Exact readings can fix a combination of {listed(self.names)}, which makes log det Σ minus "
                f"infinity. `{name}` counts each as {EXACT:.0e} times more precise than the best other "
                "reading. That ranks designs rightly only if they have the same exact readings. Prefer `a`.",
                InputWarning,
                stacklevel=4,
            )


def _model(rows: ArrayLike, variance: ArrayLike | None, options: Options) -> _Model:
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
    dtype = require_precision(options.get("dtype"))
    covariance, prior, of, names = (options.get(key) for key in ("covariance", "prior", "of", "names"))
    if (variance is None) == (covariance is None):
        raise InputError("Give either `variance`, one per candidate, or `covariance=`, a matrix.")
    readings = traced.matrix("rows", rows)
    size, unknowns = readings.shape
    wanted = np.eye(unknowns) if of is None else traced.matrix("of", of, columns=unknowns)
    labels = tuple(f"x{row + 1}" for row in range(len(wanted))) if names is None else tuple(names)  # type: ignore[arg-type]
    if len(labels) != len(wanted):
        raise InputError(f"`names` has {len(labels)} entries for {len(wanted)} variables of interest.")
    if covariance is None:
        sd, shared = (
            traced.vector("variance", variance, size, sign="non-negative") ** 0.5,
            np.zeros((size, 0)),
        )
    else:
        sd, shared = split_noise(arrays.covariance("covariance", covariance, size))

    if arrays.is_traced(readings, sd, wanted, prior):
        built, moved = traced.information(readings, sd, shared, wanted, prior)
        return _Model(built, moved, *traced.inverse_and_log_det(moved), labels, dtype, Origin(None))
    known = readings[:0] if prior is None else square_root(arrays.covariance("prior", prior, unknowns))
    if extra := shared.shape[1]:
        readings, wanted = np.hstack([readings, shared]), np.pad(wanted, ((0, 0), (0, extra)))
        known = np.vstack([np.pad(known, ((0, 0), (0, extra))), np.eye(extra, unknowns + extra, unknowns)])
    information, plant = of_readings(readings, sd, wanted, known)
    exact = (None, None) if sd.all() else (readings[sd == 0], wanted)
    origin = Origin.of(readings, sd**2, known, wanted)
    return _Model(information, plant.of, plant.inverse, plant.log_det, labels, dtype, origin, *exact)


def _lower_root(rows: Floats) -> Floats:
    """The lower triangle L with L Lᵀ = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r")).T


def a_optimal(
    rows: ArrayLike,
    variance: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """The weighted trace of Σ."""
    model = _model(rows, variance, options)
    scale = model.weights(weights)
    weighted = scale[:, None] ** 0.5 * model.of
    if arrays.is_traced(weighted):
        return model.criterion(measures.TotalVariance(weighted.T, triangular=False), weights=scale)
    return model.criterion(measures.TotalVariance(_lower_root(weighted)), weights=scale)


def d_optimal(rows: ArrayLike, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """log det Σ."""
    model = _model(rows, variance, options)
    model.require_independent()
    model.warn_if_exact("d")
    return model.criterion(measures.LogDeterminant(2 * model.log_det, np.eye(len(model.of))), LOG_CONVEX)


def e_optimal(rows: ArrayLike, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """Minus the smallest eigenvalue of Σ⁻¹."""
    model = _model(rows, variance, options)
    model.require_independent()
    return model.criterion(measures.WeakestDirection(model.of.T))


def t_optimal(rows: ArrayLike, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """−trace Σ⁻¹."""
    model = _model(rows, variance, options)
    model.require_independent()
    if model.can_be_exact():
        raise InputError(
            f"Exact readings can fix a combination of {listed(model.names)}, which makes `t` minus infinity. "
            "Use `a`, `g` or `e`, or give those readings a small sd."
        )
    return model.criterion(measures.TotalInformation(model.inverse))


def g_optimal(
    rows: ArrayLike,
    variance: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """The largest weighted variance."""
    model = _model(rows, variance, options)
    scale = model.weights(weights)
    return model.criterion(measures.WorstVariance(scale**0.5 * model.of.T), weights=scale)


def kld(
    rows: ArrayLike,
    variance: ArrayLike | None = None,
    *,
    reference: ArrayLike | None = None,
    reference_mask: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """The Kullback-Leibler divergence from a Gaussian reference."""
    model = _model(rows, variance, options)
    model.require_independent()
    model.warn_if_exact("kld")
    information, size, xp = model.information, len(model.of), model.xp
    if reference is not None and reference_mask is not None:
        raise InputError("Give `reference` or `reference_mask`, not both.")
    is_traced = isinstance(information, traced.TracedInformation)
    root_of = traced.covariance_root if is_traced else _covariance_root
    if reference is None:
        mask = arrays.vector(
            "reference_mask",
            1.0 if reference_mask is None else reference_mask,
            information.size,
            sign="non-negative",
        )
        if (found := root_of(information, mask)) is None:
            raise InputError(
                "`kld` has no default reference: even the fully instrumented plant cannot estimate "
                f"{listed(model.names)} together. Narrow `of`, or allow more sensors."
            )
        root, log_det = found, xp.linalg.slogdet(found)[1]
    else:
        target = np.linalg.cholesky(arrays.covariance("reference", reference, size, definite=True))
        root, log_det = model.inverse @ target, np.log(np.diag(target)).sum() - model.log_det
    delta = model.inverse @ arrays.vector("shift", 0.0 if shift is None else shift, size)
    measure = measures.Divergence(xp.column_stack([root, delta]), -log_det - size / 2)

    # The divergence falls with S for as long as S stays below the reference's. S is concave in the weights,
    # so that makes it convex too; and if nothing is eliminated S is linear, which makes it convex anyway.
    if is_traced:
        monotone = reference is None and reference_mask is None and shift is None
    else:
        best = _covariance_root(information, np.ones(information.size))
        monotone = best is None or bool(np.linalg.norm(np.linalg.solve(best, measure.root), 2) <= 1 + 1e-12)
    traits = dataclasses.replace(LOG_CONVEX, monotone=monotone, convex=monotone or not information.skip)
    return model.criterion(measure, traits, None if monotone else measures.Shortfall(root))


def _covariance_root(information: Information, mask: Floats) -> Floats | None:
    """Z with Z Zᵀ = S⁻¹ for one design, or None if S is singular."""
    rows, terms, owners = information.on_host()
    roots = np.sqrt(np.append(mask, 1.0)[owners])[:, None]
    axes = design(rows * roots, np.eye(information.unknowns)[information.skip :], terms * roots)
    if not axes.estimable.all():
        return None
    return _lower_root(axes.whitened)
