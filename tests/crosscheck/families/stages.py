"""Purchases in stages on a flowsheet. A candidate is a sensor type at a stream, bought in one stage."""

import itertools

import numpy as np

from tests.crosscheck.generator import Case, slack_of
from tests.crosscheck.plants import Flowsheet

SHARE = 1
QUICK = [range(40, 42)]


def _variances(rows, information):
    """Of every stream, by the pseudo-inverse; infinite where the meters do not determine it."""
    read = rows[information > 0]
    spread = np.linalg.pinv((rows.T * information) @ rows, hermitian=True)
    is_seen = np.isclose(rows @ np.linalg.pinv(read) @ read, rows).all(axis=1)
    return np.where(is_seen, ((rows @ spread) * rows).sum(axis=1), np.inf)


def draw(draws):
    shape, rng = draws.shape, draws.numbers
    size, stages, replace = shape.integers(5, 8), shape.pick([2, 2, 3]), shape.chance(0.5)
    sheet = Flowsheet(rng, size, shape.integers(2, 4))
    names, rows = [sheet.names[stream] for stream in sheet.order], sheet.loops[sheet.order]
    old, fine = shape.some(range(size), 1 + replace), shape.some(range(size), 3 - replace)
    places = {"old": old, "plain": shape.some(range(size), 9 - stages - replace), "fine": fine}
    sds = {
        "old": rng.uniform(2, 4, size),
        "plain": rng.uniform(1, 3, size),
        "fine": rng.uniform(0.3, 1, size),
    }
    prices = {"old": np.zeros(size), "plain": rng.integers(1, 5, size), "fine": rng.integers(3, 9, size)}
    budgets = rng.integers(2, 24 // stages, stages).tolist()

    # An installed sensor is one candidate, there until it is replaced. Each other is one for every stage.
    offers = [(at, kind) for at in range(size) for kind in places if at in places[kind]]
    candidates = [(at, kind, stage) for at, kind in offers for stage in range(1 if kind == "old" else stages)]
    options = []
    for at in range(size):
        here = [number for number, candidate in enumerate(candidates) if candidate[0] == at]
        options.append([None, *here] if at not in old else here if replace else here[:1])
    plans = list(itertools.product(*options))
    masks = np.array(
        [np.isin(np.arange(len(candidates)), [n for n in plan if n is not None]) for plan in plans]
    )

    def after(plan, stage):
        """The type at each stream."""
        bought = [None if number is None else candidates[number] for number in plan]
        return tuple(
            one[1] if one and one[2] <= stage else "old" if at in old else None
            for at, one in enumerate(bought)
        )

    designs = [[after(plan, stage) for stage in range(stages)] for plan in plans]
    variances = {
        design: _variances(
            rows, np.array([sds[kind][at] ** -2 if kind else 0 for at, kind in enumerate(design)])
        )
        for design in set(itertools.chain(*designs))
    }
    variances = np.array([[variances[design] for design in plan] for plan in designs])
    spent = [
        [sum(prices[kind][at] for at, kind in enumerate(design) if kind) for design in plan]
        for plan in designs
    ]
    fits = (np.array(spent) <= np.cumsum(budgets)).all(axis=1)

    limits = {"stages": budgets, "replace": replace, "installed": [f"{names[at]}:old" for at in old]}
    if shape.chance(0.3) and len(pair := [at for at in places["plain"] if at not in old][:2]) == 2:
        limits["together"] = [[names[at] for at in pair]]
        fits &= [all(bool(design[pair[0]]) == bool(design[pair[1]]) for design in plan) for plan in designs]
    criterion, keys = shape.pick(["a", "a", "g", "precision"]), shape.some(range(size), 3)
    figures = variances[:, :, keys]
    values = {"a": figures.sum(axis=2), "g": figures.max(axis=2), "precision": figures.max(axis=2) ** 0.5}
    values = values[criterion].mean(axis=1)
    feasible, require = np.isfinite(values), []
    if shape.chance(0.4):
        final = variances[:, -1, (key := shape.integers(size))]
        at_most = 1.001 * float(rng.pick([*final[fits & (final < np.inf)], 1.0]))
        require = [{"criterion": "g", "of": [names[key]], "at_most": at_most}]
        feasible &= final <= at_most

    sensors = [
        {
            "name": kind,
            "at": [names[at] for at in where],
            "sd": sds[kind][where].tolist(),
            "cost": prices[kind][where].tolist(),
        }
        for kind, where in places.items()
    ]
    objective = {"criterion": criterion, "of": [names[key] for key in keys]}
    objective |= {"percent": False} if criterion == "precision" else {}
    config = {
        "plant": sheet.table([]),
        "sensors": sensors,
        "limits": limits,
        "objective": objective,
        "require": require,
    }
    return Case(
        config,
        [(names[at], kind) for at, kind, _ in candidates],
        masks[fits],
        values[fits, None],
        slack_of(criterion, values)[fits, None],
        feasible[fits],
        feasible[fits],
        masks[~fits],
    )
