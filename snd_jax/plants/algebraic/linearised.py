"""Linearise steady-state equations f(x) = 0, after reconciling the nominal values with them. Host code."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.kernels.dense.echelon import null_space
from snd_jax.kernels.dense.markowitz import sparse_null_space
from snd_jax.plants.formulas.formula import NoDerivative
from snd_jax.plants.formulas.systems import Jacobian, System
from snd_jax.plants.linear import IMBALANCE, LinearPlant

Residuals = Callable[[Floats], tuple[Floats, Jacobian]]
"""Gives f(x) and its Jacobian, or raises `NoDerivative`."""

MOST_VARIABLES = 5000
# Residuals, as shares of an equation's terms: what is round-off, and the most that counts as closed.
ROUND_OFF, CLOSED = 1e-15, 1e-10
# A relative change of a nominal value that counts as a move. Up to IMBALANCE, it is put down to rounding.
NOTICEABLE = 1e-6
# Zeros stay zero unless that would change another value by more than this share.
FAR = 0.2
# An iteration ends after MOST_STEPS, or after PATIENCE steps without a gain of a tenth.
MOST_STEPS, PATIENCE = 100, 6
# Past this many entries in the Jacobian, a sparse solve is worth importing.
MOST_DENSE = 10_000
# Up to this many variables, the equations are eliminated in order. Beyond it, sparsity decides.
MOST_IN_ORDER = 500


@dataclass(frozen=True, eq=False, repr=False)
class LinearisedPlant(LinearPlant):
    """Its variables are deviations from `nominal`, at which the equations hold."""

    slopes: Jacobian  # of the equations, by the variables that are not quantities
    notes: tuple[str, ...]  # how far the nominal values were moved

    @cached_property
    def jacobian(self) -> Floats:
        """Equations by variables. Each quantity adds a row, for its formula minus itself."""
        gradients = self.quantities.gradients if self.quantities else ()
        (rows, columns), matrix = self.slopes.shape, np.pad(self.slopes.toarray(), (0, len(gradients)))
        for number, gradient in enumerate(gradients):
            matrix[rows + number, [*gradient, columns + number]] = [*gradient.values(), -1.0]
        return matrix


def check_size(variables: int, equations: int) -> None:
    if max(variables, equations) > MOST_VARIABLES:
        raise InputError(
            f"The plant has {variables:,} variables and {equations:,} equations, and the limit for each is "
            f"{MOST_VARIABLES:,}. Design it a section at a time."
        )


def linearise(
    system: System, variables: Sequence[str], given: Floats, *, zeros_are_exact: bool = False
) -> LinearisedPlant:
    """The plant J dx = 0, where J is the Jacobian at the point nearest to `given` at which f = 0.

    Nearest means the least sum of squared relative changes. With `zeros_are_exact`, a 0 never moves.
    """
    check_size(len(variables), len(system.names))
    last: dict[bytes, tuple[Floats, Jacobian]] = {}

    def residuals(point: Floats) -> tuple[Floats, Jacobian]:
        if (key := point.tobytes()) not in last:
            found = system.linearised(point, np.maximum(np.abs(point), np.abs(given)))
            last.clear()
            last[key] = found
        return last[key]

    values, jacobian = residuals(given)
    scale = np.abs(given)
    nominal = _reconciled(residuals, given, scale)
    is_near = (np.abs(nominal - given) <= FAR * scale).all()
    if (
        not zeros_are_exact
        and not given.all()
        and not (is_near and _worst(residuals, nominal, scale) <= CLOSED)
    ):
        # The zeros cannot all be right, so they take up as much of the misfit as they can.
        start = _closed(residuals, given, _scale(given, values, jacobian) * (given == 0))
        scale = _scale(start, *residuals(start))
        nominal = _reconciled(residuals, start, scale)
    values, jacobian = residuals(nominal)
    if (misfit := _misfit(values, jacobian, scale)).max(initial=0.0) > CLOSED:
        worst = np.argsort(-misfit, kind="stable")[: (misfit > max(CLOSED, 1e-3 * misfit.max())).sum()]
        raise InputError(
            f"No values near the nominal ones satisfy {listed((system.names[row] for row in worst), 5)}. "
            "The equations contradict each other, or the nominal values are far off."
        )
    # A derivative that is a difference of equal values, as T₂ − T₁ can be, must be exactly zero.
    terms = jacobian.terms(scale)
    is_round_off = terms < 4 * ROUND_OFF * jacobian.row_maxima(terms)[jacobian.rows]
    entries = np.where(is_round_off & (scale[jacobian.columns] > 0), 0.0, jacobian.entries)
    jacobian, notes = jacobian._replace(entries=entries), _how_far(variables, given, nominal, scale)
    if flat := [system.names[row] for row in np.flatnonzero(jacobian.row_sums(np.abs(entries)) == 0)]:
        notes += (f"No variable affects {listed(flat, 5)} at the nominal values, so it constrains nothing.",)
    if len(variables) <= MOST_IN_ORDER:
        basis, free = null_space(jacobian.toarray())
    else:
        basis, free = sparse_null_space(jacobian.toarray(), _scale(nominal, values, jacobian))
    if not free:
        raise InputError(
            "The equations fix every variable, so nothing is left to measure. Take out those that only state "
            "a value which in truth varies."
        )
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    names, primaries = tuple(variables), tuple(variables[index] for index in free)
    return LinearisedPlant(
        names, nominal, basis, names, basis, primaries, None, jacobian, notes, system=system
    )


def _scale(given: Floats, values: Floats, jacobian: Jacobian) -> Floats:
    """The size of each variable. For a 0, it is the change that matches the other terms of an equation."""
    matching = np.full(len(given), np.inf)
    with np.errstate(all="ignore"):
        sizes = np.maximum(jacobian.row_maxima(jacobian.terms(np.abs(given))), np.abs(values))[jacobian.rows]
        np.minimum.at(
            matching, jacobian.columns, np.where(sizes > 0, sizes / np.abs(jacobian.entries), np.inf)
        )
    return np.where(given != 0, np.abs(given), np.where(np.isfinite(matching), matching, 1.0))


def _misfit(values: Floats, jacobian: Jacobian, scale: Floats) -> Floats:
    """Each residual as a share of its equation's terms."""
    with np.errstate(all="ignore"):
        shares = np.where(values == 0, 0.0, np.abs(values) / jacobian.row_sums(jacobian.terms(scale)))
    return np.where(np.isnan(shares), np.inf, shares)


def _worst(residuals: Residuals, point: Floats, scale: Floats) -> float:
    return float(_misfit(*residuals(point), scale).max(initial=0.0))


def _least_change(jacobian: Jacobian, scale: Floats, wanted: Floats) -> Floats:
    """The dx with J dx = `wanted` that is shortest in multiples of `scale`."""
    with np.errstate(all="ignore"):
        sizes = jacobian.row_maxima(jacobian.terms(scale))
        sizes[sizes == 0] = np.inf
        scaled = jacobian._replace(entries=jacobian.entries * scale[jacobian.columns] / sizes[jacobian.rows])
        wanted = wanted / sizes
        if not np.isfinite(wanted).all() or not np.isfinite(scaled.entries).all():
            return np.zeros(len(scale))
        if len(wanted) * len(scale) <= MOST_DENSE:
            return scale * np.linalg.lstsq(scaled.toarray(), wanted, rcond=1e-12)[0]
        change = _damped_solution(scaled, wanted, 3e-7)
        # The damping can leave the last small misfit of a plant whose flows differ widely.
        if np.abs(wanted).max() < min(1e-5, 2 * np.abs(scaled.times(change) - wanted).max()):
            change = _damped_solution(scaled, wanted, 1e-11)
        return scale * change


def _damped_solution(matrix: Jacobian, wanted: Floats, damping: float) -> Floats:
    """The x with the least |A x − `wanted`|² + |`damping` x|², by sparse LU of the augmented system.

    The damping lets rows be dependent. Unlike A Aᵀ, the augmented system stays sparse if one variable is in
    every equation, and does not square the condition number.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    (count, size), diagonal = matrix.shape, np.arange(sum(matrix.shape))
    rows = np.concatenate([diagonal, size + matrix.rows, matrix.columns])
    columns = np.concatenate([diagonal, matrix.columns, size + matrix.rows])
    entries = np.concatenate([np.repeat([damping, -damping], [size, count]), matrix.entries, matrix.entries])
    factors = splu(sparse.csc_array((entries, (rows, columns))))
    return np.asarray(factors.solve(np.append(np.zeros(size), wanted))[:size])


def _has_stalled(sizes: list[float]) -> bool:
    return len(sizes) > PATIENCE and min(sizes[-PATIENCE:]) > 0.9 * min(sizes[:-PATIENCE])


def _reconciled(residuals: Residuals, given: Floats, scale: Floats) -> Floats:
    """Data reconciliation by successive linearisation, finished by Newton steps.

    Where that does not settle, Newton steps alone find a point that closes, though perhaps not the nearest.
    """
    if _worst(residuals, given, scale) <= ROUND_OFF:
        return given
    (values, jacobian), point, steps = residuals(given), given, []
    for _ in range(MOST_STEPS):
        last, point = point, given + _least_change(jacobian, scale, jacobian.times(point - given) - values)
        try:
            values, jacobian = residuals(point)
        except NoDerivative:
            break
        steps.append(float((np.abs(point - last) / np.where(scale > 0, scale, 1.0)).max()))
        if steps[-1] <= 1e-9 or (_has_stalled(steps) and steps[-1] <= 1e-4):
            return _closed(residuals, point, scale)
        if _has_stalled(steps):
            break
    return _closed(residuals, given, scale)


def _closed(residuals: Residuals, point: Floats, scale: Floats) -> Floats:
    """Damped Newton steps down to round-off, so that equations which depend on others do so exactly."""
    values, jacobian = residuals(point)
    misfits: list[float] = []
    for _ in range(MOST_STEPS):
        misfits.append(float(_misfit(values, jacobian, scale).max()))
        if misfits[-1] <= ROUND_OFF or _has_stalled(misfits):
            break
        step, sizes = _least_change(jacobian, scale, -values), jacobian.row_sums(jacobian.terms(scale))
        sizes[sizes == 0] = np.inf
        # Within round-off of closing, a shorter step does no better than a full one.
        for share in 0.5 ** np.arange(20 if misfits[-1] > 100 * ROUND_OFF else 1):
            try:
                tried = residuals(point + share * step)
            except NoDerivative:
                continue
            with np.errstate(all="ignore"):
                before, after = (np.linalg.norm(misses / sizes) for misses in (values, tried[0]))
            if after < (1 - 1e-4 * share) * before:
                point, (values, jacobian) = point + share * step, tried
                break
        else:
            break
    return point


def _how_far(variables: Sequence[str], given: Floats, nominal: Floats, scale: Floats) -> tuple[str, ...]:
    """The note that says how far reconciling moved the nominal values, if by more than rounding."""
    moved = np.abs(nominal - given) / np.where(scale > 0, scale, 1.0)
    if moved.max() <= IMBALANCE:
        return ()
    largest = [
        f"{variables[index]} from {given[index]:.6g} to {nominal[index]:.6g}"
        + (f" ({100 * moved[index]:.2g}%)" if given[index] and moved[index] < 0.99 else "")
        for index in np.argsort(-moved, kind="stable")[:3]
        if moved[index] > IMBALANCE
    ]
    return (
        "The nominal values do not satisfy the equations, so they were reconciled first. "
        f"{(moved > NOTICEABLE).sum()} of {len(moved)} moved; the furthest: {', '.join(largest)}.",
    )
