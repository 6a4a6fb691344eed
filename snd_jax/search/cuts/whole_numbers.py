"""Close the gap with HiGHS's own branch and bound, which is quick while the cuts are sparse.

Dives first collect cuts away from the root. The programme is then solved in whole numbers again and again,
since each solution that fails a requirement gives new cuts. Parts that share no row are solved apart.
"""

import functools
from collections.abc import Generator, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from snd_jax.arrays import Floats, Ints
from snd_jax.problem.rows import Constraint, scaled
from snd_jax.search.cuts.highs import MOST_NEAR_TIES, Programme, Solution, SolverError
from snd_jax.search.cuts.relaxation import Relaxation

DIVES, DIVE_ROUNDS = 4, 3
# The first limit on one whole-number solve, in seconds. It grows when a solve reaches it.
FIRST_SECONDS = 4.0
# Cuts are sought at this many of the last solutions that a solve met.
MOST_POINTS = 32


def _dive(master: Relaxation) -> Iterator[None]:
    """Fix fractional variables at random, with cuts on the way, until the price passes the best."""
    master.fix_dear_options()
    lower, upper, rng = master.lower.copy(), master.upper.copy(), master.rng
    while True:
        master.programme.set_bounds(lower, upper)
        for _ in range(DIVE_ROUNDS):
            bound, point, _ = yield from master.solve()
            if point is None or bound >= master.pool.best:
                return
            is_open = np.flatnonzero((point > 1e-6) & (point < 1 - 1e-6))
            if not (added := (yield from master.separate(point))):
                break
        assert point is not None
        if not len(is_open) and not added:
            master.pool.add(master.options.weights(point)[None] > 0.5)
            return
        chosen = is_open[np.argsort(-point[is_open] * rng.random(len(is_open)))[: 1 + len(is_open) // 16]]
        # One draw serves a whole place, which keeps its variables in order.
        draws = rng.random(len(master.options.first))[master.options.place[master.options.variables[chosen]]]
        lower[chosen] = upper[chosen] = draws < 0.5 + point[chosen] / 2
        yield None


def _parts(master: Relaxation) -> list[tuple[Ints, Ints]]:
    """The open variables and the rows of each part of the programme, the smallest first."""
    is_open = master.lower < master.upper
    links = sparse.csr_array(abs(master.programme.rows) * is_open)
    links.eliminate_zeros()
    graph = sparse.block_array([[sparse.csr_array((len(is_open),) * 2), links.T], [links, None]])
    labels = csgraph.connected_components(graph, directed=False)[1]
    of_columns, of_rows = labels[: len(is_open)], labels[len(is_open) :]
    # Parts that lie within one place or one row are not worth a solve of their own, and are solved together.
    places = np.unique(np.stack([of_columns, master.options.place[master.options.variables]]), axis=1)[0]
    sizes = np.minimum(*(np.bincount(part, minlength=len(labels)) for part in (of_rows, places)))
    of_columns, of_rows = (np.where(sizes[part] > 1, part, -1) for part in (of_columns, of_rows))
    parts = [
        (np.flatnonzero((of_columns == label) & is_open), np.flatnonzero(of_rows == label))
        for label in np.union1d(np.append(of_columns, -1), of_rows)
    ]
    return sorted(parts, key=lambda part: len(part[1]))


def _solve_part(
    master: Relaxation, columns: Ints, rows: Ints, seconds: float, start: Floats | None
) -> Generator[str, None, Solution]:
    whole = master.programme
    given = Constraint(whole.rows[rows], whole.row_lower[rows], whole.row_upper[rows])
    rest = scaled(given, master.lower, master.upper)[0]  # without the fixed variables
    if not len(columns):
        return Solution(0.0 if (rest.lb <= 0).all() and (rest.ub >= 0).all() else np.inf, [], True)
    part = Programme(master.prices[columns], master.lower[columns], master.upper[columns])
    part.add_rows(rest.A[:, columns], rest.lb, rest.ub)
    start = None if start is None else start[columns]
    return (yield from part.in_background(functools.partial(part.integer, seconds, start, master.step)))


def prove_in_whole_numbers(master: Relaxation) -> Iterator[str | None]:
    """Rounds of whole-number solves and cuts, until the cheapest solution is feasible."""
    pool, options, at_root = master.pool, master.options, master.cuts.solves
    for _ in range(DIVES):
        yield from _dive(master)
    master.cuts.retire(at_root)
    seconds, solved, near_ties = FIRST_SECONDS, dict[bytes, Solution](), 0
    while not pool.closed:
        master.fix_dear_options()
        start = np.clip(options.point(pool.masks[0]), master.lower, master.upper) if len(pool.masks) else None
        parts, solutions = _parts(master), []
        for columns, rows in parts:
            key = np.concatenate([columns, [-1], rows]).tobytes()
            if key not in solved or not solved[key].is_final:
                solved[key] = yield from _solve_part(master, columns, rows, seconds, start)
            solutions.append(solved[key])
        bounds = [master.base + float(master.prices @ master.lower), *(part.bound for part in solutions)]
        pool.raise_bound(np.inf if np.inf in bounds else master.rounded(sum(bounds)))
        is_final, added = all(solution.is_final for solution in solutions), 0
        for back in range(
            1, 1 + np.clip(max(len(solution.points) for solution in solutions), 1, MOST_POINTS)
        ):
            point = master.lower.copy() if start is None else start.copy()
            for (columns, _), solution in zip(parts, solutions, strict=True):
                if solution.points:
                    point[columns] = solution.points[-min(back, len(solution.points))]
            best, mask = pool.best, options.weights(point) > 0.5
            pool.add(mask[None])
            if pool.closed:
                return
            if master.base + master.prices @ point <= master.cutoff:
                found = yield from master.separate(point, thorough=back == 1)
                if back == 1 and not found:
                    master.exclude(point)
                added += found
            elif back == 1 and is_final and pool.best == best:
                # HiGHS finds nothing cheaper, but its tolerances leave room for it.
                if (near_ties := near_ties + 1) > MOST_NEAR_TIES:
                    raise SolverError("its tolerances are too coarse to tell these prices apart")
                master.exclude(point)
            yield None
        seconds *= 1 if is_final else 1.5 if added else 2
