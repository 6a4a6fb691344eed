"""A bad argument to a public function gives an InputError that names it."""

import inspect
import pickle

import numpy as np
import pytest

import snd_jax as snd
from snd_jax import criteria, plants

ROWS = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
RAGGED = [[1], [1, 2]]
STREAMS = [{"name": "in", "to": "tee", "flow": 2}, {"name": "out", "from": "tee", "flow": 2}]
GROUP = {"limits.groups": [{"at": ["x1"], "at_most": 10**400}]}

MISTAKES = [
    ("criteria", lambda a: criteria.worst(item for item in [a, a])),
    ("owners", lambda a: criteria.bundled(a, [0, 0, 10**12])),
    ("size", lambda a: criteria.bundled(a, [0, 0, 1], size=2.5)),
    ("size", lambda a: criteria.bundled(a, [0, 0, 1], size=10**12)),
    ("size", lambda a: criteria.count(-1)),
    ("size", lambda a: criteria.custom(sum, 0)),
    ("function", lambda a: criteria.custom("sum", 3)),
    ("weights", lambda a: criteria.mean([a, a], weights=[1e308, 1e308])),
    ("costs", lambda a: criteria.cost(RAGGED)),
    ("names", lambda a: criteria.a_optimal(ROWS, 1.0, names=5)),
    ("dtype", lambda a: criteria.a_optimal(ROWS, 1.0, dtype="double precision")),
    ("reference_mask", lambda a: criteria.kld(ROWS, 1.0, reference_mask=-1)),
    ("masks", lambda a: a(RAGGED)),
    ("criteria", lambda a: snd.evaluate([a], [1, 1, 1])),
    ("require", lambda a: snd.Problem(a, require=None)),
    ("places", lambda a: snd.Problem(a, places=5)),
    ("per_place", lambda a: snd.Problem(a, per_place=10**400)),
    ("installed", lambda a: snd.Problem(a, installed=RAGGED)),
    ("start", lambda a: snd.solve(snd.Problem(a, count=2), start=[0.5, 0.5, np.nan])),
    ("start", lambda a: snd.solve(snd.Problem(a, count=2), start=[0, 2, 1])),
    ("components", lambda a: plants.flowsheet(STREAMS, components=5)),
    ("states", lambda a: plants.state_space(np.eye(2), Q=1.0, states=RAGGED)),
    ("matrix", lambda a: plants.balances(RAGGED)),
    ("settings", lambda a: snd.run("ammonia", settings=[1])),
    ("checkpoint_every", lambda a: snd.run("ammonia", checkpoint_every=-1)),
    ("checkpoint_every", lambda a: snd.run("ammonia", checkpoint_every=np.nan)),
    ("out", lambda a: snd.run("ammonia", out=5)),
    ("at_most", lambda a: snd.load_problem("ammonia", GROUP)),
    ("path", lambda a: snd.load_result(None)),
    ("spec", lambda a: snd.plots.chart([1, 2])),
]


@pytest.mark.parametrize(("name", "call"), MISTAKES, ids=[name for name, _ in MISTAKES])
def test_a_bad_argument_is_named(name, call):
    with pytest.raises(snd.InputError, match=rf"[`.]{name}\b"):
        call(criteria.a_optimal(ROWS, 1.0))


def test_an_error_that_no_argument_explains_is_left_alone():
    def mistaken(mask):
        raise KeyError("the user's own")

    with pytest.raises(KeyError, match="the user's own"):
        criteria.custom(mistaken, np.int64(3), convex=1)
    with pytest.raises(TypeError, match="colour"):
        criteria.count(3, colour="red")


def test_a_public_function_keeps_its_identity_its_signature_and_its_help():
    for function in (snd.solve, criteria.kalman, plants.balances, plants.flowsheet):
        assert pickle.loads(pickle.dumps(function)) is function
        assert function.__doc__ and "arguments" not in inspect.signature(function).parameters
