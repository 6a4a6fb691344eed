"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.search.registry import METHODS
from snd_jax.search.tree import bounds

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [n for n in PAGES if blocks(n, "python") and n != "architecture.md"])
def test_the_python_of_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), namespace)
    assert len(namespace) > 1


def test_whole_configs_load(tmp_path):
    for table in (ROOT / "configs").glob("*.csv"):
        (tmp_path / table.name).write_bytes(table.read_bytes())
    configs = [
        text
        for name in PAGES
        for text in blocks(name, "toml")
        if {"plant", "objective"} <= set(tomllib.loads(text))
    ]
    assert configs
    for text in configs:
        (tmp_path / "example.toml").write_text(text, "utf-8")
        assert snd.load_problem(tmp_path / "example.toml").size > 0


def test_the_new_criterion_of_the_architecture_page_is_relaxed_and_proved():
    """In its own process, since it registers itself."""
    added = blocks("architecture.md", "python")[0]
    use = """
import jax, snd_jax as snd
jax.config.update("jax_enable_x64", True)
problem = snd.load_problem("ammonia", {"objective.criterion": "variance_norm", "limits.count": 4})
results = [snd.solve(problem, method) for method in ("enumerate", "relax", "exact")]
print({result.status for result in results}, len({round(result.value, 9) for result in results}))
"""
    done = subprocess.run([sys.executable, "-c", added + use], capture_output=True, text=True)
    assert done.stdout == "{'optimal'} 1\n", done.stderr


def test_the_new_wrapper_of_the_architecture_page_keeps_the_fast_path_and_the_optimum():
    page = {"__name__": __name__}
    exec(blocks("architecture.md", "python")[1], page)
    best = snd.solve(snd.Problem(page["criterion"], count=2), "enumerate")
    assert page["result"].value == pytest.approx(best.value)


def test_the_new_search_and_node_bound_of_the_architecture_page_reach_the_optimum(monkeypatch):
    search, bound = types.ModuleType("at_random"), {}
    exec(blocks("architecture.md", "python")[2], vars(search))
    exec(blocks("architecture.md", "python")[3], bound)
    monkeypatch.setitem(sys.modules, "snd_jax.search.methods.at_random", search)
    monkeypatch.setitem(METHODS, "at_random", "methods.at_random")
    monkeypatch.setattr(bounds, "BOUNDS", [bound["PriceBound"]])
    rng = np.random.default_rng(0)
    required = snd.Requirement(snd.criteria.a_optimal(rng.normal(size=(9, 2)), 1.0), 0.6)
    problem = snd.Problem(snd.criteria.cost(rng.uniform(1, 3, 9)), require=[required])
    best = snd.solve(problem, "enumerate").value
    assert [snd.solve(problem, method).value for method in ("at_random", "exact")] == [best, best]


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    broken = []
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", PAGES[name].read_text("utf-8")):
        file = PAGES[name].parent / target if target else PAGES[name]
        headings = (
            re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE) if anchor and file.exists() else []
        )
        anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        if not file.exists() or (anchor and anchor not in anchors):
            broken.append(f"{target}#{anchor}")
    assert not broken
