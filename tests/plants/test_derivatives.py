"""Derivatives at a 0/0, a kink or a root of 0, against limits that are known in closed form."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.plants.algebraic.relations import relations
from snd_jax.plants.formulas.parser import Scope
from snd_jax.study.cases import load_study

DATA = Path(__file__).parents[1] / "data" / "derivatives"
SCOPE = Scope({"a": 0, "b": 1}, {})
ROUNDED = (80.3 - 60.2, 50.2 - 30.1)  # equal but for round-off

LIMITS = [
    ("(a - b) / ln(a / b)", (20.0, 20.0), 20, [0.5, 0.5]),
    ("(a - b) / ln(a / b)", ROUNDED, 20.1, [0.5, 0.5]),
    ("(a - b) / (ln(a) - ln(b))", (20.0, 20.0 + 1e-9), 20, [0.5, 0.5]),
    ("lmtd(a, b)", ROUNDED, 20.1, [0.5, 0.5]),
    ("lmtd(a, b)", (-3.0, -3.0), -3, [0.5, 0.5]),
    ("lmtd(a, b)", (math.e, 1.0), math.e - 1, [1 / math.e, math.e - 2]),
    # The effectiveness of a counter-current exchanger, at equal heat capacity rates.
    ("(1 - exp(-a * (1 - b))) / (1 - b * exp(-a * (1 - b)))", (2.0, 1.0), 2 / 3, [1 / 9, -2 / 9]),
    ("sin(a) / a + b", (0.0, 1.0), 2, [0, 1]),
    ("(1 - cos(a)) / a^2 * b", (0.0, 3.0), 1.5, [0, 0.5]),
    ("tan(a) / tanh(a) * b", (0.0, 3.0), 3, [0, 1]),
    ("(exp(a) - 1) / a + b", (0.0, 0.0), 1, [0.5, 1]),
    ("a * abs(a)^0.852 + b", (0.0, 1.0), 1, [0, 1]),
    ("a * abs(a) - 2 * b", (0.0, 0.0), 0, [0, -2]),
    ("(a - b) * sqrt(abs(a - b))", ROUNDED, 0, [0, 0]),
    ("a^1.5 + b", (0.0, 1.0), 1, [0, 1]),
    ("a * abs(b)", (0.0, 0.0), 0, [0, 0]),
    ("abs(a - b)", (1000.0, 1000.01), 0.01, [-1, 1]),
    ("1 / (a - b)", (1000.5, 1000.0), 2, [-4, 4]),
]
NO_LIMITS = [
    ("abs(a) + b", (0.0, 1.0), "kink"),
    ("abs(a - b)", ROUNDED, "kink"),
    ("sqrt(a^2 + b^2)", (0.0, 0.0), "kink"),
    ("sqrt(a) + b", (0.0, 1.0), "infinite slope"),
    ("sqrt(abs(a - b))", ROUNDED, "infinite slope"),
    ("a * ln(a) + b", (0.0, 1.0), "infinite slope"),
    ("a / abs(a) + b", (0.0, 1.0), "0/0"),
    ("1 / (a - b)", ROUNDED, "no finite value"),
    ("ln(a) + b", (0.0, 1.0), "no finite value"),
]


def as_function(text):
    names = vars(jnp) | {"ln": jnp.log}
    return lambda x: eval(text.replace("^", "**"), names | x) - x["y"]


@pytest.mark.parametrize(("text", "point", "value", "gradient"), LIMITS)
def test_a_limit_is_used(text, point, value, gradient):
    found, slopes = SCOPE.expression(text).evaluate(point)
    assert found == pytest.approx(value, rel=1e-9, abs=1e-20)
    assert [slopes[0], slopes[1]] == pytest.approx(gradient, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("text", "point", "words"),
    [
        *NO_LIMITS,
        ("a / b", (0.0, 0.0), "0/0.*lmtd"),
        ("a * b / (a + b)", (0.0, 0.0), "kink"),
        ("lmtd(a, b)", (1.0, -1.0), "no finite value"),
    ],
)
def test_without_a_limit_the_equation_and_the_cause_are_named(text, point, words):
    with pytest.raises(snd.InputError, match=f"equations.1 .*{words}"):
        snd.plants.equations(["y = 2 * z", f"y = {text}"], {"a": point[0], "b": point[1], "y": 1, "z": 0.5})


@pytest.mark.parametrize(
    ("text", "point", "value", "gradient"), [LIMITS[at] for at in (0, 1, 6, 7, 11, 14, 16)]
)
def test_a_jax_function_gets_its_limit(text, point, value, gradient):
    plant = snd.plants.equations(as_function(text), {"a": point[0], "b": point[1], "y": value})
    assert plant.jacobian[0].tolist() == pytest.approx([*gradient, -1], rel=1e-5, abs=0)


@pytest.mark.parametrize(("text", "point", "words"), [NO_LIMITS[at] for at in (0, 1, 3, 7, 8)])
def test_a_jax_function_without_a_limit_is_refused(text, point, words):
    with pytest.raises(snd.InputError, match=f"residual 0 .*{words}"):
        snd.plants.equations(as_function(text), {"a": point[0], "b": point[1], "y": 1})


def test_the_log_mean_is_smooth_where_its_series_takes_over():
    """Against its form as an integral, which has no singularity."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    t, weights = (nodes + 1) / 2, weights / 2
    plant = snd.plants.equations(["y = lmtd(a, b)"], {"a": 7, "b": 7, "y": 7})
    points = np.array([[7 * math.exp(gap), 7, 0] for gap in (0, 1e-12, -1e-5, 0.0099, 0.0101, -0.0101, 2)])
    slopes = jax.jit(jax.vmap(jax.jacfwd(relations(plant).residuals)))(points)
    for (a, b, _), traced in zip(points, slopes, strict=True):
        terms = weights * a**t * b ** (1 - t)
        value, found = SCOPE.expression("lmtd(a, b)").evaluate([a, b])
        expected = [terms @ t / a, terms @ (1 - t) / b]
        assert [value, *found.values()] == pytest.approx([terms.sum(), *expected], rel=1e-11)
        assert -traced[0, :2] == pytest.approx(expected, rel=1e-10)


def cheapest(case, changes=None):
    """The least cost and the sd of the first key, by NumPy over every design."""
    config = load_study(DATA / f"{case}.toml", changes).config({})
    network, (required,) = Builder().network(config), config.require
    plant, found = network.plant, []
    keys = plant.combinations(required.of)
    limits = np.abs([plant.nominal[plant.places.index(key)] for key in required.of]) * required.at_most / 100
    for number in range(1, 2 ** len(network.at)):
        mask = number >> np.arange(len(network.at)) & 1 > 0
        read = (plant.rows[network.at] / np.sqrt(network.variances)[:, None])[mask]
        gains = keys @ np.linalg.pinv(read, rcond=1e-10)
        sds = np.linalg.norm(gains, axis=1)
        if np.allclose(gains @ read, keys, atol=1e-8) and (sds <= limits).all():
            found.append((network.costs[mask].sum(), sds[0]))
    return min(found)


@pytest.mark.parametrize("changes", [None, {"plant.equations.2": "Q = UA * lmtd(Thi - Tco, Tho - Tci)"}])
@pytest.mark.parametrize(
    ("case", "sd"), [("balanced-exchanger", 0.49616), ("balanced-exchanger-round", 0.49854)]
)
def test_a_balanced_exchanger(case, sd, changes):
    assert cheapest(case, changes) == pytest.approx((4600, sd), abs=1e-5)


def test_a_still_pipe():
    assert cheapest("still-pipe")[0] == 2300
