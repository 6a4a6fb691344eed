"""Every criterion in every wrapper keeps its names, and a structure from which NumPy gets the same values."""

import ast
import itertools
from pathlib import Path

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria.gross_errors.lost_bundles import after_losing_bundles

C = snd.criteria
STREAMS = [("a", None, "u"), ("b", "u", "v"), ("c", "u", "v"), ("d", "v", None), ("e", "u", None)]
VARIANCE = np.array([1.0, 2.0, 0.5, 3.0, 1.5])
NOISE = np.diag(VARIANCE) + 0.3 * (np.eye(5, k=1) + np.eye(5, k=-1))
FAILURES = {"failure_probability": 0.1, "bias_sd": 2.0, "samples": 8}
MEASURED = {
    "a": lambda plant, v: C.a_optimal(plant, v, of=["a", "d"], weights=[2, 0]),
    "a with a prior": lambda plant, v: C.a_optimal(plant, v, prior=0.1 * np.eye(3)),
    "g": lambda plant, v: C.g_optimal(plant, v, of=["a", "b"]).relative_to(np.array([2.0, 3.0])),
    "d": lambda plant, v: C.d_optimal(plant, v),
    "d of some": lambda plant, v: C.d_optimal(plant, v, of=["a", "b"]),
    "kld": lambda plant, v: C.kld(plant, v, reference=2.0, shift=[0.1, 0.2, 0.3], prior=0.1 * np.eye(3)),
    "kld with correlated noise": lambda plant, v: C.kld(plant, covariance=NOISE * v[0]),
    "precision": lambda plant, v: C.precision(plant, v, of=["a", "b"], nominal=[50, 20]),
    "residual_precision": lambda plant, v: C.residual_precision(plant, v, of=["a"]),
    "a on the graph": lambda plant, v: C.a_optimal(plant, v * [1, 1, 1, 1, 1e-7]),
    "kld on the graph": lambda plant, v: C.kld(plant, v * [1, 1, 1, 1, 1e-7], reference=1e-7),
}
UNMEASURED = {
    "e": C.e_optimal,
    "t": C.t_optimal,
    "detectability": C.detectability,
    "resilience": C.resilience,
    "accuracy": lambda plant, v: C.accuracy(plant, v, **FAILURES),
    "loss": lambda plant, v: C.loss(plant, v, prices=1.0, **FAILURES),
}
WRAPPERS = {
    "bundled": (lambda one, two: C.bundled(one, [0, 0, 1, 2, 3]), ("a+b", "c", "d", "e")),
    "mean": (lambda one, two: C.mean([one, two], [1, 3]), tuple("abcde")),
    "worst": (lambda one, two: C.worst([one, two], scales=[2, 1]), tuple("abcde")),
    "worst of bundles": (
        lambda one, two: C.worst([C.bundled(each, [3, 2, 1, 0, 0]) for each in (one, two)]),
        ("d+e", "c", "b", "a"),
    ),
}


def plant():
    rows = [{"name": name, "from": source, "to": target} for name, source, target in STREAMS]
    return snd.plants.flowsheet([{key: value for key, value in row.items() if value} for row in rows])


def measure_of(part, taken):
    model = part.dense
    rows = np.vstack([model.rows[taken] / np.sqrt(model.variance[taken])[:, None], model.prior])
    if np.linalg.matrix_rank(np.vstack([rows, model.keys])) > (
        np.linalg.matrix_rank(rows) if len(rows) else 0
    ):
        return np.inf
    gains = model.keys @ np.linalg.pinv(rows)
    covariance = gains @ gains.T
    terms = part.weights * np.diag(covariance)
    if part.measure in ("sum", "max", "max_sd"):
        return {"sum": terms.sum(), "max": terms.max(), "max_sd": terms.max() ** 0.5}[part.measure]
    spread = (
        0 if part.reference is None else (part.reference * np.linalg.solve(covariance, part.reference)).sum()
    )
    return np.linalg.slogdet(covariance)[1] + spread


def value_of(structure, mask):
    values = []
    for part in structure.parts:
        taken = np.append(mask, False)[part.owners]
        sensor = np.arange(len(taken)) if part.lost_together is None else part.lost_together
        losses = itertools.combinations(np.unique(sensor), part.lost)
        worst = max(measure_of(part, taken & ~np.isin(sensor, lost)) for lost in losses)
        values.append(
            part.factor * (worst + part.offset + (0 if part.prices is None else part.prices @ taken))
        )
    return max(values) if structure.is_worst else sum(values)


def every_mask(size):
    return np.array(list(itertools.product([False, True], repeat=size)))


@pytest.mark.parametrize("name", MEASURED | UNMEASURED)
def test_names_and_structure_survive_every_wrapper(name):
    pair = [(MEASURED | UNMEASURED)[name](plant(), variance) for variance in (VARIANCE, VARIANCE[::-1])]
    # The wrappers' own values are tested elsewhere, so here they are worked out from those of the two parts.
    table = np.array([each(every_mask(5)) for each in pair]) if name in MEASURED else np.zeros((2, 32))
    numbers = 2 ** np.arange(5)[::-1]
    expected = {
        "bundled": lambda mask: table[0, mask[[0, 0, 1, 2, 3]] @ numbers],
        "mean": lambda mask: table[:, mask @ numbers] @ [0.25, 0.75],
        "worst": lambda mask: (table[:, mask @ numbers] / [2, 1]).max(),
        "worst of bundles": lambda mask: table[:, mask[[3, 2, 1, 0, 0]] @ numbers].max(),
    }
    for wrapper, (wrap, names) in WRAPPERS.items():
        structure = wrap(*pair).structure()
        assert structure.names == names == tuple(snd.Problem(wrap(*pair)).labels())
        assert len(structure.parts) == (1 if wrapper == "bundled" else 2)
        assert (structure.why_unmeasured is None) == (name in MEASURED)
        assert all(bool(part.graph) == bool(pair[0].structure().parts[0].graph) for part in structure.parts)
        for mask in every_mask(len(names)) if name in MEASURED else ():
            assert value_of(structure, mask) == pytest.approx(expected[wrapper](mask), rel=1e-6, abs=1e-7)


def test_a_bundle_is_lost_as_a_whole():
    def of_readings(order):
        return (
            C.residual_precision(plant(), VARIANCE, of=["a"])
            if order
            else C.precision(plant(), VARIANCE, of=["a"])
        )

    criterion = after_losing_bundles(of_readings, np.array([0, 1, 1, 2, 3]), 1)
    masks = every_mask(4)
    np.testing.assert_allclose([value_of(criterion.structure(), mask) for mask in masks], criterion(masks))


def test_a_better_bundle_dominates_only_if_every_reading_is_better():
    rows = np.eye(2)[[0, 1] * 3]
    better = C.bundled(C.a_optimal(rows[:4], [1, 1, 2, 3]), [0, 0, 1, 1]).structure().dominance()
    assert better[0][0] == better[0][1] and better[1][0] > better[1][1]
    mixed = C.bundled(C.a_optimal(rows[:4], [1, 4, 2, 3]), [0, 0, 1, 1]).structure().dominance()
    assert mixed[0][0] != mixed[0][1]


def test_a_mean_of_worsts_keeps_its_names_and_says_why_it_has_no_measure():
    one = C.a_optimal(plant(), VARIANCE)
    structure = C.mean([C.worst([one, one]), one]).structure()
    assert structure.names == tuple("abcde") and "mixes a mean" in structure.why_unmeasured


def test_no_search_asks_which_criterion_it_has():
    asked = []
    for path in (Path(snd.__file__).parent / "search").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "getattr",
                "hasattr",
                "isinstance",
            ):
                subject = ast.unparse(node.args[0])
                if ("criterion" in subject or "objective" in subject) and not subject.endswith(".traits"):
                    asked.append(f"{path.name}: {ast.unparse(node)}")
    assert not asked
