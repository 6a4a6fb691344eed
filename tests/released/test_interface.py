"""Programs written against each release keep working. The stored interfaces are never written again."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.kernels.pytree import Leaf, pytree, static
from tests.released import interface
from tests.released.interface import DATA, RELEASES

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The Python of each page of each release's manual, once if it did not change.
EXAMPLES = {
    "\n".join(lines).strip(): f"{version}-{page}"
    for version, stored in RELEASES.items()
    for page, lines in stored["examples"].items()
}


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_call_still_binds(version):
    current = interface.python_names()
    assert RELEASES[version]["python"].keys() <= current.keys()
    for name, released in RELEASES[version]["python"].items():
        now = {item[0]: item for item in current[name]}
        positional = [item[0] for item in released if item[1] in POSITIONAL]
        assert [key for key in now if now[key][1] in POSITIONAL][: len(positional)] == positional, name
        for key, kind, default in released:
            if not kind.startswith("VAR_"):
                assert default is None or now[key][2] == default, (name, key)
        added = [now[key] for key in now.keys() - {item[0] for item in released}]
        assert all(default is not None or kind.startswith("VAR_") for _, kind, default in added), name


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_flag_is_still_taken(version):
    current = interface.flags()
    for command, flags in RELEASES[version]["flags"].items():
        assert set(flags) <= set(current[command]), command


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_config_key_is_still_taken(version):
    assert set(RELEASES[version]["config"]) <= set(interface.config_keys())


@pytest.mark.parametrize("code", EXAMPLES, ids=EXAMPLES.get)
def test_the_examples_of_the_released_manual_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(compile(code, EXAMPLES[code], "exec"), namespace)
    assert len(namespace) > 1


def test_a_criterion_and_a_search_added_as_the_manual_of_0_1_says_are_used(tmp_path):
    """In a copy of the package, into which both files are dropped."""
    package = shutil.copytree(Path(snd.__file__).parent, tmp_path / "snd_jax")
    (package / "study/tables/variance_norm.py").write_text(
        "\n".join(RELEASES["0.1.0"]["added_criterion"]), "utf-8"
    )
    (package / "search/first_four.py").write_text("""
import numpy as np
def objection(problem):
    return None if problem.count == 4 else "it buys four."
def search(task):
    task.ledger.offer(np.arange(task.problem.size)[None] < 4)
    task.ledger.raise_bound(0.0)
    yield None
""")
    with (package / "search/registry.py").open("a") as registry:
        registry.write('METHODS["first_four"] = "first_four"\n')
    settings = ["objective.criterion=variance_norm", "limits.count=4", "sweep={}", "search.method=first_four"]
    command = [
        sys.executable,
        "-m",
        "snd_jax",
        "run",
        DATA.parents[1] / "configs/ammonia.toml",
        "--out",
        "out",
    ]
    done = subprocess.run(
        [*command, *(f"--set={item}" for item in settings)], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    (run,) = snd.load_result(tmp_path / "out")["runs"]
    assert (run["method"], run["status"], run["bound"]) == ("first_four", "feasible", 0.0)


CALLED = set()


@pytree
class Coverage(snd.criteria.Criterion):
    """A subclass written against the hooks of release 0.1.0, which notes each one that is called."""

    reach: Leaf
    smooth: bool = static()

    @property
    def size(self):
        return self.reach.shape[1]

    @property
    def traits(self):
        return snd.criteria.Traits(differentiable=self.smooth, convex=self.smooth, monotone=self.smooth)

    def score(self, masks):
        return jnp.exp(-masks @ self.reach.T).sum(axis=1)

    def chunk(self, batch):
        CALLED.add("chunk")
        return 32

    def gradient(self, weights):
        CALLED.add("gradient")
        return self.score(weights), -jnp.exp(-weights @ self.reach.T) @ self.reach

    def cut(self, weights):
        CALLED.add("cut")
        return super().cut(weights)

    def lower_bound(self):
        CALLED.add("lower_bound")
        return Coverage(self.reach, True)

    def stand_in(self):
        CALLED.add("stand_in")
        return super().stand_in()

    def cheapest(self, prices):
        CALLED.add("cheapest")
        return super().cheapest(prices)

    def swaps(self):
        CALLED.add("swaps")
        return super().swaps()

    def staged(self, masks):
        CALLED.add("staged")
        return super().staged(masks)


def test_a_subclass_that_overrides_released_hooks_is_honoured():
    reach = np.random.default_rng(0).random((4, 16))
    criterion = Coverage(jnp.asarray(reach), False)
    masks = np.arange(2**16)[:, None] >> np.arange(16) & 1
    best = np.exp(-masks[masks.sum(axis=1) == 6] @ reach.T).sum(axis=1).min()
    for method in ("relax", "exact"):
        result = snd.solve(snd.Problem(criterion, count=6), method)
        assert result.value == pytest.approx(best)
    assert result.status == "optimal"
    assert jax.grad(criterion)(np.zeros(16)) == pytest.approx(-reach.sum(axis=0))
    assert {"chunk", "gradient", "cut", "lower_bound", "stand_in", "cheapest", "swaps", "staged"} == CALLED
    assert criterion.race(masks[:2] > 0, np.inf)[0] == pytest.approx(np.exp(-masks[:2] @ reach.T).sum(axis=1))
    assert not criterion.standard_error(masks[:2] > 0).any()
