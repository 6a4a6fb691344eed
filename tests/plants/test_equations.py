"""Equations as text and as JAX functions, and component balances, against NumPy and SciPy."""

import ast
import contextlib
import itertools
import math
import random
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.errors import InputWarning
from snd_jax.plants.formulas.formula import NoDerivative
from snd_jax.plants.formulas.operations import FUNCTIONS
from snd_jax.plants.formulas.parser import Scope
from snd_jax.study.cases import load_study

NUMBERED = {"x": 0, "y": 1, "z": 2}
SCOPE = Scope(NUMBERED, {})
EXCHANGER = {"Fc": 10.0, "Fh": 5.0, "T1": 20.0, "T2": 50.0, "T3": 140.0, "T4": 80.0, "Q": 1254.0}
TEXTS = ["Q = Fc * 4.18 * (T2 - T1)", "Fh * cp * (T3 - T4) = Q"]


def exchanger(x):
    return [x["Fc"] * 4.18 * (x["T2"] - x["T1"]) - x["Q"], x["Fh"] * 4.18 * (x["T3"] - x["T4"]) - x["Q"]]


def complex_step(function, point):
    """The Jacobian to full precision, with no automatic differentiation."""
    return np.array([np.imag(function(point + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(point))]).T


def total_variance(jacobian, nominal, sd, mask, of):
    """The sum of the reconciled variances of the variables numbered `of`, by singular values."""
    scaled = jacobian * nominal
    basis = linalg.null_space(scaled / np.linalg.norm(scaled, axis=1)[:, None], rcond=1e-10)
    read = (basis * (nominal / sd)[:, None])[mask]
    gains = basis[of] @ np.linalg.pinv(read, rcond=1e-10)
    if np.abs(gains @ read - basis[of]).max() > 1e-8:
        return np.inf
    return ((gains * nominal[of, None]) ** 2).sum()


def network(**plant):
    data = {"plant": plant, "sensors": {"sd": 1}, "objective": {"criterion": "a"}}
    return Builder().checked(validate(data, None, False))


def test_text_and_jax_give_the_variances_of_numpy_for_every_design():
    nominal = np.array(list(EXCHANGER.values()))
    jacobian = complex_step(lambda point: exchanger(dict(zip(EXCHANGER, point, strict=True))), nominal)
    masks, sd = np.array(list(itertools.product([False, True], repeat=7))), 0.02 * nominal
    expected = [total_variance(jacobian, nominal, sd, mask, [3, 6]) for mask in masks]
    assert 10 < np.isfinite(expected).sum() < 100
    as_text = snd.plants.equations(TEXTS, EXCHANGER, constants={"cp": 4.18})
    for plant in (snd.plants.equations(exchanger, EXCHANGER), as_text):
        assert plant.notes == ()
        np.testing.assert_allclose(
            snd.criteria.a_optimal(plant, sd**2, of=["T2", "Q"])(masks), expected, 1e-8
        )


def test_arrays_in_the_nominal_point_become_numbered_places():
    plant = snd.plants.equations(lambda x: jnp.diff(x["T"]) - x["step"], {"T": [1, 3, 5], "step": 2})
    assert plant.places == ("T[0]", "T[1]", "T[2]", "step")
    assert plant.jacobian.tolist() == [[-1, 1, 0, -1], [0, -1, 1, -1]]


@pytest.mark.parametrize(
    ("residual", "words"),
    [
        (lambda x: x["Qq"], "asks for 'Qq'.*Did you mean 'Q'"),
        (lambda x: math.exp(x["Q"]), "must be a JAX function"),
        (lambda x: None, "must return real numbers"),
        (lambda x: [x["Q"] - x["T1"], jnp.log(-x["Q"])], "residual 1 has no finite value"),
        (3, "must be a function"),
    ],
)
def test_a_bad_residual_is_named(residual, words):
    with pytest.raises(snd.InputError, match=words):
        snd.plants.equations(residual, EXCHANGER)


def test_nominal_values_move_to_the_nearest_point_that_closes():
    given = EXCHANGER | {"T2": 53.0, "Fh": 4.6}
    with pytest.warns(InputWarning, match=r"reconciled first\. 7 of 7 moved; the furthest: T2 from 53 to 5"):
        plant = snd.plants.equations(TEXTS, given, constants={"cp": 4.18})
    start = np.array(list(given.values()))

    def closure(ratios):
        return np.array(exchanger(dict(zip(given, ratios * start, strict=True)))) / 1254

    nearest = optimize.minimize(
        lambda ratios: ((ratios - 1) ** 2).sum(),
        np.ones(7),
        constraints={"type": "eq", "fun": closure},
        tol=1e-15,
    )
    np.testing.assert_allclose(plant.nominal, nearest.x * start, 1e-6)
    assert np.abs(closure(plant.nominal / start)).max() < 1e-14


@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
def test_an_equation_that_follows_from_the_others_adds_nothing_even_if_the_data_do_not_close():
    texts = [*TEXTS, "Fc / Fh = (T3 - T4) / (T2 - T1)"]
    plant = snd.plants.equations(texts, EXCHANGER | {"T2": 51.0, "Q": 0.0}, constants={"cp": 4.18})
    assert len(plant.primaries) == 5
    assert plant.nominal[-1] == pytest.approx(1270, rel=0.02)


def test_a_large_plant_is_reconciled_or_its_contradiction_is_found():
    """Equal flows along a pipe have a closed form: their mean, weighted by inverse squares."""
    flows = 100 + np.random.default_rng(0).normal(size=300)
    nominal = {f"F{number}": flow for number, flow in enumerate(flows)}
    texts = [f"F{number} = F{number + 1}" for number in range(299)] + ["F0 = F299"]
    with pytest.warns(InputWarning, match="300 of 300 moved"):
        plant = snd.plants.equations(texts, nominal)
    np.testing.assert_allclose(plant.nominal, np.average(flows, weights=flows**-2), 1e-7)
    with pytest.raises(snd.InputError, match="No values near the nominal ones satisfy equations"):
        snd.plants.equations([*texts, "F7 = F9 + 5"], nominal)


def test_a_flow_cannot_be_inferred_from_temperatures_that_are_equal():
    texts = ["T1 = T2", "3 * T3 = T1 + 2 * T2", "F * (T3 - T1) = Q"]
    with pytest.warns(InputWarning, match="reconciled"):
        plant = snd.plants.equations(texts, {"F": 3.0, "T1": 70.1, "T2": 70.3, "T3": 69.7, "Q": 0.0})
    assert not plant.jacobian[:, 0].any()


def random_expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(["x", "y", "z", "2", "0.5", "1.5e0", ".25"])
    left, right = random_expression(rng, depth - 1), random_expression(rng, depth - 1)
    operator = rng.choice(["+", "-", "*", "/", "**"])
    forms = [f"{left} {operator} {right}", f"({left}){operator}{right}", f"-{left}"]
    return rng.choice(
        [*forms, f"{rng.choice([name for name in FUNCTIONS if name not in ('abs', 'lmtd')])}({left})"]
    )


def by_python(node, point):
    """The value of an expression as Python's own parser reads it, in complex arithmetic."""
    match node:
        case ast.Constant(value=value):
            return np.complex128(value)
        case ast.Name(id=name):
            return point[NUMBERED[name]]
        case ast.UnaryOp(operand=operand):
            return -by_python(operand, point)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return getattr(np, name.replace("ln", "log"))(by_python(argument, point))
    operation = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
    return operation.get(type(node.op), np.power)(by_python(node.left, point), by_python(node.right, point))


def test_random_expressions_have_the_values_and_derivatives_of_python():
    rng, point, compared = random.Random(0), np.array([0.7, 1.3, 2.1]), 0
    for _ in range(600):
        text = random_expression(rng, 3)
        equation = SCOPE.equation(f"{text.replace('**', rng.choice(['**', '^']))} = x")
        try:
            value, derivatives = equation.evaluate(point.tolist())
        except NoDerivative:
            continue
        if abs(value) < 1e6:
            tree = ast.parse(f"({text}) - x", mode="eval").body
            assert value == pytest.approx(by_python(tree, point + 0j).real, rel=1e-9, abs=1e-12), text
            steps = [
                by_python(tree, point + step + 0j).real for step in 1e-6 * np.vstack([np.eye(3), -np.eye(3)])
            ]
            found = [derivatives.get(number, 0.0) for number in range(3)]
            np.testing.assert_allclose(
                found, np.subtract(steps[:3], steps[3:]) / 2e-6, 1e-4, 1e-5, err_msg=text
            )
            compared += 1
    assert compared > 450


@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning", "error::RuntimeWarning")
def test_fuzzed_text_gives_a_plant_or_an_input_error():
    rng, outcomes = random.Random(1), {True: 0, False: 0}
    pieces = [
        *"xyz()+-*/^=.,e_'\"[]{}:;@#\\ \n\x00²٣é−",
        "**",
        "1e308",
        "1e-320",
        "9" * 400,
        "0",
        "os",
        *FUNCTIONS,
    ]
    for _ in range(3000):
        text = list(f"{random_expression(rng, 2)} = {random_expression(rng, 2)}")
        for _ in range(rng.randrange(3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randrange(2)] = [rng.choice(pieces)]
        try:
            equation = SCOPE.equation(written := "".join(text))
            with contextlib.suppress(NoDerivative):
                equation.evaluate([0.0, -1.5, 1e200])
            if rng.random() < 0.1:
                plant = snd.plants.equations([written], {"x": 0.7, "y": -1.3, "z": 0.0})
                assert np.isfinite(plant.rows).all() and np.isfinite(plant.nominal).all()
            outcomes[True] += 1
        except snd.InputError:
            outcomes[False] += 1
    assert min(outcomes.values()) > 800


BAD = [
    ("__import__('os').getcwd() = x", "'__import__' is not one of the functions"),
    ("x.__class__ = y", "'x.__class__' is in neither"),
    ("[x for x in y] = 1", "'[' is not allowed"),
    ("lambda: x = y", "'lambda' is in neither"),
    ("x = y; y = 2", "';' is not allowed"),
    ("x = 'y'", "is not allowed"),
    ("x + y", "exactly one ="),
    ("x = y = 2", "exactly one ="),
    ("x == y", "a single ="),
    ("x <= y", "'<' is not allowed"),
    ("", "is missing"),
    ("x = ", "at its end"),
    ("2 x = y", "at character 3, 'x = y': an operator is missing"),
    ("x = 2 (y + 1)", "an operator is missing"),
    ("x = (y", "left open"),
    ("x = y)", "never opened"),
    ("x = 4,18 * y", "decimals with a point"),
    ("x = sqrt y", "needs brackets"),
    ("x = Y", "Did you mean 'y'?"),
    ("1 = 2", "no variable"),
    ("x = 1e999", "too large"),
    ("x = 9 ** 9 ** 9 ** 9", "no finite value"),
    ("x = 1 / (y - 2)", "no finite value"),
    ("x = (-y) ^ 0.5", "no finite value"),
    ("x * x + y * y = -1", "No values near the nominal ones satisfy"),
    ("x = " + "(" * 5000 + "y" + ")" * 5000, "nested more than 50 deep"),
    ("x = " + "-" * 5000 + "y", "nested more than 50 deep"),
    ("x = " + "y^" * 5000 + "y", "nested more than 50 deep"),
    ("x = " + "exp(" * 3000 + "y" + ")" * 3000, "nested more than 50 deep"),
    ("x = " + "y + " * 1_000_000 + "y", "the limit is 20,000"),
]


@pytest.mark.parametrize(("text", "words"), BAD, ids=[text[:24] for text, _ in BAD])
def test_a_bad_equation_is_named(text, words):
    with pytest.raises(snd.InputError) as caught:
        network(kind="equations", nominal={"x": 2, "y": 2, "u": 1, "v": 1}, equations=["u = v", text])
    assert "plant.equations.1" in str(caught.value) and words in str(caught.value)
    assert len(str(caught.value)) < 300


def test_a_long_flat_sum_needs_no_recursion():
    assert SCOPE.equation("x = " + "y + " * 4000 + "y").evaluate([1.0, 1.0]) == (
        -4000,
        {0: 1, 1: -4001},
    )


def test_checking_equations_and_components_loads_no_jax():
    code = """
import sys
from snd_jax.config.build import Builder
from snd_jax.study.cases import load_study
for case in ("flotation", "heat-exchangers"):
    Builder().checked(load_study(case).config({}))
print("jax" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def circuit_balances(streams, point):
    """Those of the bundled circuit, with the splitter's written as each branch's share of each component."""
    flows, *fractions = point.reshape(3, -1)
    residuals = []
    for unit in ("sump", "rougher", "scavenger", "cleaner", "tee"):
        signs = np.array([(row.target == unit) - (row.source == unit) for row in streams])
        residuals += [signs @ flows, *(signs @ (flows * share) for share in fractions)]
    return np.array(
        residuals + [share[8] * flows[8] / (share[5] * flows[5]) - flows[8] / flows[5] for share in fractions]
    )


@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
@pytest.mark.parametrize(
    "changes", [{}, {"plant.streams.dam.fractions.Cu": 0.14, "plant.streams.feed.flow": 480}]
)
def test_component_balances_give_the_variances_of_numpy(changes):
    config = load_study("flotation", changes | {"plant.quantities": {}}).config({})
    plant, streams = config.plant.build(), config.plant.streams
    assert plant.places[9:11] == ("backfill", "feed.Cu")
    assert len(plant.notes) == bool(changes)
    assert np.abs(circuit_balances(streams, plant.nominal)).max() < 1e-10
    jacobian = complex_step(lambda point: circuit_balances(streams, point), plant.nominal)
    masks, sd = np.random.default_rng(0).random((150, 30)) < 0.45, 0.03 * plant.nominal
    expected = [total_variance(jacobian, plant.nominal, sd, mask, [7, 18]) for mask in masks]
    assert 30 < np.isfinite(expected).sum() < 140
    values = snd.criteria.a_optimal(plant, sd**2, of=["concentrate", "dam.Cu"])(masks)
    np.testing.assert_allclose(values, expected, 1e-6)


CELL = [
    {"name": "feed", "to": "cell", "flow": 100, "fractions": {"Cu": 0.012}},
    {"name": "conc", "from": "cell", "flow": 4, "fractions": {"Cu": 0.252}},
    {"name": "tail", "from": "cell", "flow": 96, "fractions": {"Cu": 0.002}},
]


def test_a_sensor_fits_the_places_of_what_it_reads():
    plant = {"kind": "flowsheet", "components": ["Cu"], "streams": CELL}
    sensors = [
        {"sd": 1},
        {"name": "x", "reads": "Cu", "percent": 5},
        {"name": "y", "reads": "Cu", "at": ["conc"], "sd": 1},
    ]
    found = Builder().network(
        validate({"plant": plant, "sensors": sensors, "objective": {"criterion": "a"}}, None, False)
    )
    labels = [found.label(index) for index in range(len(found.candidates))]
    assert labels == ["feed", "conc", "tail", "feed.Cu", "conc.Cu:x", "conc.Cu:y", "tail.Cu"]
    assert found.variances[3] == pytest.approx(0.0006**2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"components": ["Zn"]}, "stream 'feed': `fractions` has no 'Zn'.*It has 'Cu'"),
        ({"splitters": ["cell"]}, "needs `components`"),
        ({"components": ["Cu"], "splitters": ["cel"]}, "Did you mean 'cell'"),
        ({"components": ["Cu", "Cu"]}, "2 times"),
        (
            {"components": ["Cu"], "streams": [*CELL[:2], CELL[2] | {"flow": None}]},
            "'tail': `flow` is missing",
        ),
        (
            {
                "components": ["Cu"],
                "streams": [CELL[0], *(row | {"fractions": {"Cu": 0}} for row in CELL[1:])],
            },
            "feed",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
def test_a_mistake_in_the_components_is_named(keys, words):
    with pytest.raises(snd.InputError, match=words):
        network(**{"kind": "flowsheet", "streams": CELL} | keys)
