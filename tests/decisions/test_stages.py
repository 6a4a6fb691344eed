"""`limits.stages` against a brute force over every plan. tests/crosscheck/families/stages.py has more."""

import csv
import itertools

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria.copies import copied
from snd_jax.errors import InputError
from snd_jax.study import records
from tests.decisions import plant

KEYS = ["feed", "side"]
# The places, the sd and the price of each type. The skid is a bundle.
TYPES = {
    "old": (["feed", "top"], 4.0, 0),
    "plain": (["feed", "side"], 2.0, 2),
    "fine": (["feed"], 0.5, 5),
    "skid": (["top", "mid"], 1.0, 4),
}
OLD = [("old", "feed"), ("old", "top")]
OFFERS = [("plain", "feed"), ("plain", "side"), ("fine", "feed"), ("skid", "top")]


def places(sensor):
    return TYPES["skid"][0] if sensor[0] == "skid" else [sensor[1]]


def value(design, lost):
    kept = itertools.combinations(design, len(design) - lost)
    readings = ([(at, TYPES[one[0]][1]) for one in some for at in places(one)] for some in kept)
    variances = np.array([[plant.variance(some, key) for key in KEYS] for some in readings])
    return np.sqrt(variances.max()) if lost else variances.sum()


def best_mean(budgets, per_place, replace, lost):
    """Follow every sequence of designs in which nothing bought is dropped, and nothing taken out returns."""

    def fits(new, old):
        held = [at for one in (*new, *old) for at in places(one)]
        is_full = all(held.count(gone[1]) == per_place and replace for gone in OLD if gone not in old)
        return is_full and max(map(held.count, held)) <= per_place

    designs = [
        (np.array(counts), set(old), sum(TYPES[one[0]][2] for one in new), value([*new, *old], lost))
        for counts in itertools.product(range(per_place + 1), repeat=len(OFFERS))
        for old in ([], OLD[:1], OLD[1:], OLD)
        if fits(new := [one for one, count in zip(OFFERS, counts, strict=True) for _ in range(count)], old)
    ]
    reached = [(np.zeros(len(OFFERS)), set(OLD), 0.0)]
    for allowed in np.cumsum(budgets):
        reached = [
            (
                counts,
                old,
                own
                + min(
                    (so_far for had, left, so_far in reached if (had <= counts).all() and old <= left),
                    default=np.inf,
                ),
            )
            for counts, old, price, own in designs
            if price <= allowed
        ]
    return min(total for _, _, total in reached) / len(budgets)


def config(budgets, per_place=1, replace=True, lost=0):
    sensors = [
        {"name": name, "at": at, "sd": sd, "bundle": name == "skid"} | ({"cost": price} if price else {})
        for name, (at, sd, price) in TYPES.items()
    ]
    objective = {"criterion": "residual_precision", "percent": False} if lost else {"criterion": "a"}
    limits = {
        "stages": budgets,
        "per_place": per_place,
        "replace": replace,
        "installed": ["feed:old", "top:old"],
    }
    return plant.config(sensors, objective | {"of": KEYS}, limits=limits)


@pytest.mark.parametrize(
    ("budgets", "per_place", "replace", "lost"),
    [
        ([2, 4, 5], 1, True, 0),
        ([3, 3, 1], 1, True, 0),
        ([2, 2, 4], 2, False, 0),
        ([2, 9], 2, True, 0),
        ([6, 6], 2, False, 1),
        ([7], 1, True, 0),
    ],
)
def test_the_plan_is_the_best_with_copies_bundles_and_replacements(budgets, per_place, replace, lost):
    (run,) = snd.run(config(budgets, per_place, replace, lost))["runs"]
    stages = run["stages"]
    assert (run["status"], run["value"]) == (
        "optimal",
        pytest.approx(best_mean(budgets, per_place, replace, lost)),
    )
    assert np.mean([stage["value"] for stage in stages]) == pytest.approx(run["value"])
    assert [stage["cost"] for stage in stages] == [
        sum(TYPES[one["sensor"]][2] for one in stage["sensors"]) for stage in stages
    ]
    assert (np.cumsum([stage["cost"] for stage in stages]) <= np.cumsum(budgets)).all()
    assert sum(len(stage["sensors"]) for stage in stages) == len(run["sensors"]) == len(run["contributions"])


def test_a_plan_is_written_as_it_is_read(tmp_path):
    (run,) = snd.run(config([2, 4, 5]), out=tmp_path)["runs"]
    with (tmp_path / "designs.csv").open() as file:
        written = next(csv.DictReader(file))["sensors"]
    problem = snd.load_problem(config([2, 4, 5]))
    mask = problem.model.parse(written)
    assert written.count(";") == 2 and (mask == records.mask_of(problem.model, run["sensors"])).all()
    assert records.design_record(problem, mask)["value"] == pytest.approx(run["value"])
    assert "When to buy" in (tmp_path / "report.html").read_text("utf-8")

    in_order = records.design_record(problem, problem.model.parse("side:plain,feed:fine"))
    assert [stage["cost"] for stage in in_order["stages"]] == [2, 0, 5]
    too_early = records.design_record(problem, problem.model.parse("side:plain,feed:fine;"))
    assert [(miss["limit"][-2], miss["by"]) for miss in too_early["misses"]] == [("1", 5), ("2", 1)]


def test_a_first_budget_that_estimates_nothing_is_named():
    (run,) = snd.run(config([1, 9]))["runs"]
    assert run["status"] == "infeasible" and "stage 1" in " ".join(run["notes"])


@pytest.mark.parametrize(
    "change", [{"objective": {"criterion": "cost"}}, {"limits.stages": []}, {"limits.stages": [5, -1]}]
)
def test_stages_that_ask_nothing_are_refused(change):
    with pytest.raises(InputError, match=r"limits\.stages"):
        snd.run(config([2, 4]), change)


def test_copies_of_a_criterion_with_no_structure_count_once_and_give_valid_planes():
    curved = snd.criteria.custom(lambda mask: ((mask - 0.7) ** 2).sum(), 2, convex=True)
    criterion = copied(curved, np.array([0, 0, 1]))
    assert np.asarray(criterion([[1, 1, 0], [0, 1, 0]])) == pytest.approx([0.58, 0.58])
    point, designs = np.array([0.9, 0.9, 0.2]), np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0]])
    values, slopes = criterion.cut(point[None])
    assert (values[0] + (designs - point) @ slopes[0] <= criterion(designs) + 1e-12).all()
