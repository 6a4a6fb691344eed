"""Projected Newton steps for A- and D-optimal design at the nodes of a tree. Host loops, compiled by Numba.

A node asks for lower <= x <= upper with Σ x = count, and its information is F = fixed + Σ xᵢ aᵢaᵢᵀ. Each
step minimises the exact quadratic model by moving weight between pairs of variables (sequential minimal
optimisation), which needs only the Hessian's rows for the few variables that move.

The bounds come from duality, so they hold however inexact the steps or the factorisation are. For any
triangular W and any G, with gᵢ = ‖W aᵢ‖² or ‖G aᵢ‖², and T the largest trace(W F Wᵀ) or trace(G F Gᵀ) at
the node,

    −log det F >= 2 log det W − p log(T / p),        trace(rootᵀ F⁻¹ root) >= trace(G root)² / T.

T is linear in x, so a greedy choice gives it, and its reduced costs tighten each variable's range.
"""

import functools
import math
from typing import Any

import numpy as np

from snd_jax.kernels.compiled import compiled

MOST_STEPS = 12
# A node that stays open is solved until its gap is this share of its distance from the cutoff.
GAP_SHARE = 0.1
# The quadratic model is solved until its violation of optimality has fallen to this share.
MODEL_SHARE = 0.05
# A pivot this small, relative to its diagonal entry, counts as singular.
LEAST_PIVOT = 1e-9

_loop: Any = functools.partial(compiled, allocates=True, reorders=True)
Array = Any


@_loop
def _invert_factor(rows: Array, fixed: Array, x: Array, matrix: Array, inverse: Array) -> float:
    """Put the inverse W of F's Cholesky factor in `inverse`. Returns the least relative pivot, or 0."""
    p, least = len(fixed), 1.0
    for j in range(p):
        for k in range(p):
            matrix[j, k], inverse[j, k] = fixed[j, k], 0.0
    for i in range(len(x)):
        if x[i] > 0:
            for j in range(p):
                scaled = x[i] * rows[i, j]
                for k in range(p):
                    matrix[j, k] += scaled * rows[i, k]
    for j in range(p):
        for k in range(j + 1):
            entry = matrix[j, k]
            for n in range(k):
                entry -= matrix[j, n] * matrix[k, n]
            if k < j:
                matrix[j, k] = entry * inverse[k, k]
            elif entry > LEAST_PIVOT * matrix[j, j]:
                least = min(least, entry / matrix[j, j])
                inverse[j, j] = 1 / math.sqrt(entry)
            else:
                return 0.0
        for k in range(j):
            scaled = matrix[j, k] * inverse[j, j]
            for n in range(k + 1):
                inverse[j, n] -= scaled * inverse[k, n]
    return least


@_loop
def _product(left: Array, right: Array, out: Array, width: int) -> None:
    """The first `width` columns of left @ right, skipping the zeros of a triangular `left`."""
    for j in range(left.shape[0]):
        for i in range(width):
            out[j, i] = 0.0
        for k in range(left.shape[1]):
            entry = left[j, k]
            if entry != 0:
                for i in range(width):
                    out[j, i] += entry * right[k, i]


@_loop
def _dots(vectors: Array, column: int, out: Array, width: int) -> None:
    """The product of each of the first `width` columns with one of them, or with itself if `column` is -1."""
    for i in range(width):
        out[i] = 0.0
    for j in range(len(vectors)):
        if column < 0:
            for i in range(width):
                out[i] += vectors[j, i] * vectors[j, i]
        else:
            entry = vectors[j, column]
            for i in range(width):
                out[i] += entry * vectors[j, i]


@_loop
def _propagate(lower: Array, upper: Array, count: int) -> bool:
    """Tighten the ranges by the count. Returns whether it can be met."""
    spare, slack = float(count), -float(count)
    for i in range(len(lower)):
        if lower[i] > upper[i]:
            return False
        spare -= lower[i]
        slack += upper[i]
    for i in range(len(lower)):
        lower[i], upper[i] = max(lower[i], upper[i] - slack), min(upper[i], lower[i] + spare)
    return spare >= 0 and slack >= 0


@_loop
def _project(x: Array, lower: Array, upper: Array, count: int, floor: float) -> None:
    """Move x into the node, in proportion to its weights above `lower`, each taken as at least `floor`."""
    for i in range(len(x)):
        x[i] = min(max(x[i], lower[i] + floor), upper[i])
    for attempt in range(4):
        missing, movable = float(count), 0.0
        for i in range(len(x)):
            missing -= x[i]
        if abs(missing) < 1e-9:
            return
        for scaling in range(2):
            for i in range(len(x)):
                share = x[i] - lower[i]
                if missing > 0:
                    share = upper[i] - x[i] if attempt > 1 else min(share, upper[i] - x[i])
                if scaling == 0:
                    movable += share
                elif movable > 0:
                    x[i] += share * min(missing / movable, 1.0)


@_loop
def _largest_total(gains: Array, lower: Array, upper: Array, count: int, best: Array) -> tuple[float, float]:
    """The largest Σ gainsᵢ xᵢ at the node, whose x goes in `best`, and the gain at the margin."""
    left, total, margin = float(count), 0.0, np.inf
    for i in range(len(lower)):
        best[i] = lower[i]
        left -= lower[i]
        total += lower[i] * gains[i]
    while True:
        top, gain = -1, -1.0
        for i in range(len(lower)):
            if gains[i] > gain and best[i] < upper[i]:
                top, gain = i, gains[i]
        if top < 0:
            return total, margin
        taken, margin = min(left, upper[top] - best[top]), gain
        best[top] += taken
        total += taken * gain
        left -= taken
        if left <= 0:
            return total, margin


@_loop
def _newton_step(x: Array, lower: Array, upper: Array, whitened: Array, moved: Array, work: Any) -> None:
    """Move x towards the minimum of the quadratic model.

    With y the columns of `whitened` and z those of `moved`, the Hessian is (yᵢ·yⱼ)², or for a trace
    2 (yᵢ·yⱼ)(zᵢ·zⱼ). `work` holds the negative gradient, which is overwritten, and then buffers.
    """
    gains, diagonal, scratch, hessian, is_known, is_trace = work
    width, first = len(x), 0.0
    _dots(whitened, -1, diagonal, width)
    for i in range(width):
        diagonal[i] *= (1 + is_trace) * gains[i]
        is_known[i] = False
    for _ in range(4 * width):
        up, down, best = -1, -1, -np.inf
        for i in range(width):
            if gains[i] > best and x[i] < upper[i]:
                up, best = i, gains[i]
        for turn in range(2):
            row = up if turn == 0 else down
            if row < 0:
                return
            if not is_known[row]:
                is_known[row] = True
                _dots(whitened, row, hessian[row], width)
                if is_trace:
                    _dots(moved, row, scratch, width)
                for i in range(width):
                    hessian[row, i] *= 2 * scratch[i] if is_trace else hessian[row, i]
            if turn == 0:
                for i in range(width):
                    rise = best - gains[i] if x[i] > lower[i] else 0.0
                    curvature = diagonal[up] + diagonal[i] - 2 * hessian[up, i]
                    scratch[i] = rise * abs(rise) / (abs(curvature) + 1e-12 * diagonal[up])
                most = 0.0
                for i in range(width):
                    if scratch[i] > most:
                        down, most = i, scratch[i]
        lowest = gains[down]
        first = max(first, best - lowest)
        if best - lowest <= MODEL_SHARE * first:
            return
        curvature = abs(diagonal[up] + diagonal[down] - 2 * hessian[up, down]) + 1e-12 * diagonal[up]
        step = min((best - lowest) / curvature, upper[up] - x[up], x[down] - lower[down])
        x[up] = upper[up] if step == upper[up] - x[up] else x[up] + step
        x[down] = lower[down] if step == x[down] - lower[down] else x[down] - step
        for i in range(width):
            gains[i] -= step * (hessian[up, i] - hessian[down, i])


@_loop
def solve(
    rows: Array, known: Array, root: Array, count: int, cutoff: float, nodes: Any, bounds: Array
) -> None:
    """Bound each node, and update its `nodes` = (lower, upper, x), each (batch, variables), in place.

    `known` has the rows that are always read. `root` is (p, q) for a trace, and (p, 0) for −log det. A bound
    is +inf if no design reaches `cutoff`, and -inf if F is singular.
    """
    (size, p), q = rows.shape, root.shape[1]
    fixed, matrix, inverse = np.zeros((p, p)), np.empty((p, p)), np.empty((p, p))
    for i in range(len(known)):
        for j in range(p):
            for k in range(p):
                fixed[j, k] += known[i, j] * known[i, k]
    members, live_rows = np.empty(size, np.int64), np.empty((size, p))
    columns, whitened = np.empty((p, size + len(known))), np.empty((p, size + len(known)))
    solved, transposed, moved = np.empty((p, q)), np.empty((q, p)), np.empty((q, size + len(known)))
    vectors, hessian, is_known = (
        np.empty((8, size + len(known))),
        np.empty((size, size)),
        np.empty(size, np.bool_),
    )

    for node in range(len(bounds)):
        bounds[node] = np.inf
        if not _propagate(nodes[0][node], nodes[1][node], count):
            continue
        # Only the variables that may be above zero take part. The known rows follow them in `columns`.
        width = 0
        for i in range(size):
            if nodes[1][node, i] > 0:
                members[width] = i
                for part in range(3):
                    vectors[part, width] = nodes[part][node, i]
                for j in range(p):
                    live_rows[width, j] = columns[j, width] = rows[i, j]
                width += 1
            nodes[2][node, i] = 0.0
        for i in range(len(known)):
            for j in range(p):
                columns[j, width + i] = known[i, j]
        lower, upper, x, last = vectors[0, :width], vectors[1, :width], vectors[2, :width], vectors[3]
        gain, best, every = vectors[4], vectors[5], width + len(known)
        bound, lowest, floor = -np.inf, np.inf, 0.0

        for step in range(MOST_STEPS):
            _project(x, lower, upper, count, floor)
            pivot, value, floor = _invert_factor(live_rows, fixed, x, matrix, inverse), 0.0, 0.0
            if pivot > 0:
                _product(inverse, root, solved, q)
                for j in range(p):
                    value += 0.0 if q else 2 * math.log(inverse[j, j])
                    for k in range(q):
                        value += solved[j, k] ** 2
                        transposed[k, j] = solved[j, k]
            if (pivot < 1e-4 and step == 0) or (pivot == 0 and lowest == np.inf):
                floor = 0.01 * 4.0**step  # spread some weight over every variable
                continue
            if pivot == 0 or value > lowest + 0.01 * (abs(lowest) if q else 1.0):
                for i in range(width):
                    x[i] = (x[i] + last[i]) / 2
                continue
            lowest = value
            _product(inverse, columns, whitened, every)
            _product(transposed, whitened, moved, every)
            _dots(moved if q else whitened, -1, gain, every)
            total, margin = _largest_total(gain, lower, upper, count, best)
            for i in range(width, every):
                total += gain[i]
            total *= 1 + 1e-14 * p / pivot  # for round-off
            if q:
                bound = max(bound, value**2 / total)
                needed = value**2 / cutoff if cutoff > 0 else 0.0
            else:
                bound = max(bound, value - p * math.log(total / p))
                needed = p * math.exp((value - cutoff) / p)
            for i in range(width):
                last[i] = x[i]
                reach = np.floor((total - needed) / abs(gain[i] - margin) + 1e-9)
                if gain[i] < margin:
                    upper[i] = min(upper[i], lower[i] + reach)
                elif gain[i] > margin:
                    lower[i] = max(lower[i], upper[i] - reach)
            if bound > cutoff or not _propagate(lower, upper, count):
                bound = np.inf
                break
            if value - bound <= min(GAP_SHARE * (cutoff - value), 1e-3 * (abs(value) if q else p)):
                break
            _project(x, lower, upper, count, 0.0)
            # The model keeps the gradient from before the ranges shrank, which only costs some accuracy.
            for i in range(width):
                best[i] = gain[i]
            _newton_step(
                x, lower, upper, whitened, moved, (best, vectors[6], vectors[7], hessian, is_known, q > 0)
            )

        bounds[node] = bound
        for i in range(width):
            for part in range(3):
                nodes[part][node, members[i]] = vectors[part, i]
