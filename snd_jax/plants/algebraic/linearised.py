"""Linearise steady-state equations f(x) = 0, after reconciling the nominal values with them. Host code."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.kernels.dense.echelon import null_space
from snd_jax.plants.linear import LinearPlant

Residuals = Callable[[Floats], tuple[Floats, Floats]]
"""Gives f(x) and its Jacobian, with NaN or infinity where f is not defined."""

MOST_VARIABLES = 5000
# Residuals, as shares of an equation's terms: what is round-off, and the most that counts as closed.
ROUND_OFF, CLOSED = 1e-15, 1e-10
# A relative change of a nominal value that is worth a note.
NOTICEABLE = 1e-6
# Zeros stay zero unless that would change another value by more than this share.
FAR = 0.2
# An iteration ends after MOST_STEPS, or after PATIENCE steps without a gain of a tenth.
MOST_STEPS, PATIENCE = 100, 6
# Past this many entries in the Jacobian, a sparse solve is worth importing.
MOST_DENSE = 40_000


@dataclass(frozen=True, eq=False, repr=False)
class LinearisedPlant(LinearPlant):
    """Its variables are deviations from `nominal`, at which the equations hold."""

    jacobian: Floats  # equations by variables
    notes: tuple[str, ...]  # how far the nominal values were moved


def check_size(variables: int, equations: int) -> None:
    if max(variables, equations) > MOST_VARIABLES:
        raise InputError(
            f"The plant has {variables:,} variables and {equations:,} equations, and the limit for each is "
            f"{MOST_VARIABLES:,}. Design it a section at a time."
        )


def linearise(
    residuals: Residuals,
    variables: Sequence[str],
    given: Floats,
    equations: Sequence[str],
    *,
    zeros_are_exact: bool = False,
) -> LinearisedPlant:
    """The plant J dx = 0, where J is the Jacobian at the point nearest to `given` at which f = 0.

    Nearest means the least sum of squared relative changes. `equations` names the residuals in messages.
    With `zeros_are_exact`, a 0 never moves.
    """
    check_size(len(variables), len(equations))
    values, jacobian = residuals(given)
    for row in np.flatnonzero(~_defined(values, jacobian)).tolist():
        raise InputError(
            f"{equations[row]} has no finite value or derivative at the nominal values. Look for a division "
            "by 0, an overflow, or the root or logarithm of a number that is not positive."
        )
    scale = np.abs(given)
    nominal = _reconciled(residuals, given, scale)
    is_near = (np.abs(nominal - given) <= FAR * scale).all()
    if (
        not zeros_are_exact
        and not given.all()
        and not (is_near and _misfit(*residuals(nominal), scale).max() <= CLOSED)
    ):
        # The zeros cannot all be right, so they take up as much of the misfit as they can.
        start = _closed(residuals, given, _scale(given, values, jacobian) * (given == 0))
        scale = _scale(start, *residuals(start))
        nominal = _reconciled(residuals, start, scale)
    values, jacobian = residuals(nominal)
    if (misfit := _misfit(values, jacobian, scale)).max(initial=0.0) > CLOSED:
        worst = np.argsort(-misfit, kind="stable")[: (misfit > max(CLOSED, 1e-3 * misfit.max())).sum()]
        raise InputError(
            f"No values near the nominal ones satisfy {listed((equations[row] for row in worst), 5)}. "
            "The equations contradict each other, or the nominal values are far off."
        )
    # A derivative that is a difference of equal values, as T₂ − T₁ can be, must be exactly zero.
    terms = np.abs(jacobian) * scale
    jacobian = np.where(
        (terms < 4 * ROUND_OFF * terms.max(axis=1, keepdims=True)) & (scale > 0), 0.0, jacobian
    )
    notes = _how_far(variables, given, nominal, scale)
    if flat := [equations[row] for row in np.flatnonzero(~jacobian.any(axis=1)).tolist()]:
        notes += (f"No variable affects {listed(flat, 5)} at the nominal values, so it constrains nothing.",)
    basis, free = null_space(jacobian)
    if not free:
        raise InputError(
            "The equations fix every variable, so nothing is left to measure. Take out those that only state "
            "a value which in truth varies."
        )
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    names, primaries = tuple(variables), tuple(variables[index] for index in free)
    return LinearisedPlant(
        names, nominal, basis, names, basis, primaries, None, jacobian=jacobian, notes=notes
    )


def _defined(values: Floats, jacobian: Floats) -> np.ndarray:
    return np.isfinite(values) & np.isfinite(jacobian).all(axis=1)


def _scale(given: Floats, values: Floats, jacobian: Floats) -> Floats:
    """The size of each variable. For a 0, it is the change that matches the other terms of an equation."""
    sizes = np.maximum((np.abs(jacobian) * np.abs(given)).max(axis=1), np.abs(values))[:, None]
    with np.errstate(all="ignore"):
        matching = np.where((jacobian != 0) & (sizes > 0), sizes / np.abs(jacobian), np.inf).min(axis=0)
    return np.where(given != 0, np.abs(given), np.where(np.isfinite(matching), matching, 1.0))


def _misfit(values: Floats, jacobian: Floats, scale: Floats) -> Floats:
    """Each residual as a share of its equation's terms; infinite where the equation is not defined."""
    with np.errstate(all="ignore"):
        shares = np.where(values == 0, 0.0, np.abs(values) / (np.abs(jacobian) @ scale))
    return np.where(_defined(values, jacobian) & ~np.isnan(shares), shares, np.inf)


def _least_change(jacobian: Floats, scale: Floats, wanted: Floats) -> Floats:
    """The dx with J dx = `wanted` that is shortest in multiples of `scale`."""
    with np.errstate(all="ignore"):
        scaled = jacobian * scale
        sizes = np.abs(scaled).max(axis=1)
        sizes[sizes == 0] = np.inf
        scaled, wanted = scaled / sizes[:, None], wanted / sizes
        if not _defined(wanted, scaled).all():
            return np.zeros(len(scale))
        if scaled.size > MOST_DENSE:
            change = _by_normal_equations(scaled, wanted)
            # They square the condition number, so they can fail on the last small misfit of a wide plant.
            if not np.abs(wanted).max() < min(1e-5, 2 * np.abs(scaled @ change - wanted).max()):
                return scale * change
        return scale * np.linalg.lstsq(scaled, wanted, rcond=1e-12)[0]


def _by_normal_equations(matrix: Floats, wanted: Floats) -> Floats:
    """The shortest solution, by sparse LU. A shift at round-off level lets rows be dependent."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    rows = sparse.csr_array(matrix)
    normal = rows @ rows.T
    shifted = normal + sparse.diags_array(1e-13 * np.maximum(normal.diagonal(), 1))
    return rows.T @ splu(sparse.csc_array(shifted)).solve(wanted)


def _has_stalled(sizes: list[float]) -> bool:
    return len(sizes) > PATIENCE and min(sizes[-PATIENCE:]) > 0.9 * min(sizes[:-PATIENCE])


def _reconciled(residuals: Residuals, given: Floats, scale: Floats) -> Floats:
    """Data reconciliation by successive linearisation, finished by Newton steps.

    Where that does not settle, Newton steps alone find a point that closes, though perhaps not the nearest.
    """
    values, jacobian = residuals(given)
    if _misfit(values, jacobian, scale).max() <= ROUND_OFF:
        return given
    point, steps = given, []
    for _ in range(MOST_STEPS):
        last, point = point, given + _least_change(jacobian, scale, jacobian @ (point - given) - values)
        values, jacobian = residuals(point)
        if not _defined(values, jacobian).all():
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
        step, sizes = _least_change(jacobian, scale, -values), np.abs(jacobian) @ scale
        sizes[sizes == 0] = np.inf
        for share in 0.5 ** np.arange(20):
            tried = residuals(point + share * step)
            with np.errstate(all="ignore"):
                better = np.linalg.norm(tried[0] / sizes) < (1 - 1e-4 * share) * np.linalg.norm(
                    values / sizes
                )
            if better and _defined(*tried).all():
                point, (values, jacobian) = point + share * step, tried
                break
        else:
            break
    return point


def _how_far(variables: Sequence[str], given: Floats, nominal: Floats, scale: Floats) -> tuple[str, ...]:
    """The note that says how far reconciling moved the nominal values, if it did."""
    moved = np.abs(nominal - given) / np.where(scale > 0, scale, 1.0)
    if moved.max() <= NOTICEABLE:
        return ()
    largest = [
        f"{variables[index]} from {given[index]:.6g} to {nominal[index]:.6g}"
        + (f" ({100 * moved[index]:.2g}%)" if given[index] and moved[index] < 0.99 else "")
        for index in np.argsort(-moved, kind="stable")[:3]
        if moved[index] > NOTICEABLE
    ]
    return (
        "The nominal values do not satisfy the equations, so they were reconciled first. "
        f"{(moved > NOTICEABLE).sum()} of {len(moved)} moved; the furthest: {', '.join(largest)}.",
    )
