"""Set-up of the steady-state criteria from dense rows. Host code; `builders` has the formulas."""

import dataclasses
from collections.abc import Sequence
from typing import TypedDict, Unpack

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, Traits
from snd_jax.criteria.steady import measures
from snd_jax.criteria.steady.covariance import Covariance
from snd_jax.criteria.steady.information import Information, prepare
from snd_jax.errors import InputError, listed
from snd_jax.kernels.dense.echelon import independent_rows, square_root, triangle
from snd_jax.kernels.pytree import on_device, require_precision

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
    information: Information
    of: Floats  # in the trailing coordinates
    names: tuple[str, ...]
    dtype: DTypeLike | None

    def criterion(
        self, measure: measures.Measure, traits: Traits = CONVEX, floor: measures.Measure | None = None
    ) -> Criterion:
        return on_device(
            Covariance(self.information, measure, self.of, floor, self.names, traits), self.dtype
        )

    def weighted(self, weights: ArrayLike | None) -> Floats:
        scale = arrays.vector(
            "weights", 1.0 if weights is None else weights, len(self.of), sign="non-negative"
        )
        return np.sqrt(scale)[:, None] * self.of

    def square(self) -> Floats:
        if len(self.of) > self.of.shape[1]:
            kept = set(independent_rows(self.of))
            extra = listed(name for row, name in enumerate(self.names) if row not in kept)
            raise InputError(
                f"`of` must be independent for this criterion, but the others determine {extra}. "
                "Leave those out, or use `a` or `g`."
            )
        return self.of


def _model(rows: ArrayLike, variance: ArrayLike | None, options: Options) -> _Model:
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
    require_precision(options.get("dtype"))
    readings = arrays.matrix("rows", rows)
    size, unknowns = readings.shape
    covariance, prior, of, names = (options.get(key) for key in ("covariance", "prior", "of", "names"))
    if (variance is None) == (covariance is None):
        raise InputError("Give either `variance`, one per candidate, or `covariance=`, a matrix.")
    wanted = np.eye(unknowns) if of is None else arrays.matrix("of", of, columns=unknowns)
    known = (
        np.zeros((0, unknowns)) if prior is None else square_root(arrays.covariance("prior", prior, unknowns))
    )
    if covariance is None:
        readings = readings / np.sqrt(arrays.vector("variance", variance, size, sign="positive"))[:, None]
    else:
        readings = _with_shared_noise(
            readings, arrays.covariance("covariance", covariance, size, definite=True)
        )
        shared = readings.shape[1] - unknowns
        wanted = np.pad(wanted, ((0, 0), (0, shared)))
        known = np.vstack([np.pad(known, ((0, 0), (0, shared))), np.eye(shared, unknowns + shared, unknowns)])
    labels = tuple(f"x{row + 1}" for row in range(len(wanted))) if names is None else tuple(names)  # type: ignore[arg-type]
    if len(labels) != len(wanted):
        raise InputError(f"`names` has {len(labels)} entries for {len(wanted)} variables of interest.")
    return _Model(*prepare(list(readings[:, None]), known, wanted), labels, options.get("dtype"))


def _with_shared_noise(rows: Floats, covariance: Floats) -> Floats:
    """Unit-noise rows over the unknowns and over extra unit Gaussians that carry the correlation.

    The correlation matrix is split into λI, each sensor's own noise, and a shared rest. On 0/1 masks this
    gives A_Sᵀ (R_SS)⁻¹ A_S exactly, and between them it stays convex. The larger λ, the tighter the bounds.
    """
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / sd / sd[:, None]
    linked = (correlation != 0).sum(axis=1) > 1
    own = np.ones(len(sd))
    if linked.any():
        own[linked] = 0.99 * np.linalg.eigvalsh(correlation[np.ix_(linked, linked)])[0]
    shared = square_root((correlation - np.diag(own)) * np.outer(linked, linked)).T
    return np.hstack([rows / sd[:, None], shared]) / np.sqrt(own)[:, None]


def a_optimal(
    rows: ArrayLike,
    variance: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """The weighted trace of Σ."""
    model = _model(rows, variance, options)
    return model.criterion(measures.TotalVariance(triangle(model.weighted(weights)).T))


def d_optimal(rows: ArrayLike, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """log det Σ."""
    model = _model(rows, variance, options)
    of = model.square()
    return model.criterion(measures.LogDeterminant(2 * np.linalg.slogdet(of)[1], np.eye(len(of))), LOG_CONVEX)


def e_optimal(rows: ArrayLike, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """Minus the smallest eigenvalue of Σ⁻¹."""
    model = _model(rows, variance, options)
    return model.criterion(measures.WeakestDirection(model.square().T))


def t_optimal(rows: ArrayLike, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """−trace Σ⁻¹."""
    model = _model(rows, variance, options)
    return model.criterion(measures.TotalInformation(np.linalg.inv(model.square())))


def g_optimal(
    rows: ArrayLike,
    variance: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """The largest weighted variance."""
    model = _model(rows, variance, options)
    return model.criterion(measures.WorstVariance(model.weighted(weights).T))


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
    of, information = model.square(), model.information
    if reference is not None and reference_mask is not None:
        raise InputError("Give `reference` or `reference_mask`, not both.")
    if reference is None:
        mask = arrays.vector(
            "reference_mask", 1.0 if reference_mask is None else reference_mask, information.size
        )
        root = _covariance_root(information, mask)
        if root is None:
            raise InputError(
                "`kld` has no default reference: even the fully instrumented plant cannot estimate "
                f"{listed(model.names)} together. Narrow `of`, or allow more sensors."
            )
    else:
        target = arrays.covariance("reference", reference, len(of), definite=True)
        root = np.linalg.solve(of, np.linalg.cholesky(target))
    delta = np.linalg.solve(of, arrays.vector("shift", 0.0 if shift is None else shift, len(of)))
    measure = measures.Divergence(np.column_stack([root, delta]), -np.linalg.slogdet(root)[1] - len(of) / 2)

    # The divergence falls with S for as long as S stays below the reference's. S is concave in the weights,
    # so that makes it convex too; and if nothing is eliminated S is linear, which makes it convex anyway.
    best = _covariance_root(information, np.ones(information.size))
    monotone = best is None or bool(np.linalg.norm(np.linalg.solve(best, measure.root), 2) <= 1 + 1e-12)
    traits = dataclasses.replace(LOG_CONVEX, monotone=monotone, convex=monotone or not information.skip)
    return model.criterion(measure, traits, None if monotone else measures.Shortfall(root))


def _covariance_root(information: Information, mask: Floats) -> Floats | None:
    """Z with Z Zᵀ = S⁻¹ for one design, or None if S is singular."""
    rows = np.asarray(information.rows) * np.sqrt(np.append(mask, 1.0)[information.owners])[:, None]
    # Columns that are independent of those before them: the skipped ones that matter, then all the others.
    columns = independent_rows(rows.T)
    wanted = information.unknowns - information.skip
    if sum(column >= information.skip for column in columns) < wanted:
        return None
    return np.asarray(np.linalg.inv(triangle(rows[:, columns])[-wanted:, -wanted:]), np.float64)
