"""What `snd init` writes stands as it is."""

import tomllib

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.study.cases import bundled, load_study
from snd_jax.study.starter import starter

pytestmark = pytest.mark.filterwarnings("error::snd_jax.InputWarning")

TABLES = {
    "named feeds": "name,from,to,flow\nF,Feed,T,10\nA,T,Tank 1,6\nB,T,Tank 2,4\n",
    "no flows": "name,from,to\nF,Feed,T\nG,Feed,T\nA,T,Out\nB,T,Out\n",
    "one outside": "name,from,to,flow\nF,Env,T,10\nA,T,Env,6\nB,T,Env,4\n",
    "a closed valve": "name,from,to,flow\nF,,T,10\nA,T,,10\nB,T,,0\n",
    "against the flow": "name,from,to,flow\nF,T,,-10\nA,T,,6\nB,T,,4\n",
    "gaps": "name,from,to,flow,cost,sd,installed\nF,,T,10,,,x\nA,T,,5,1234.56,1,\nB,T,,3,,,\nC,T,,2,,2,\n",
    "all installed": "name,from,to,flow,installed\nF,,T,10,x\nA,T,,10,x\n",
    "odd names": 'name,from,to,flow\n"a ""b"" \\c",Fee\'d # 1,T,10\n=Ü,T,[x],10\n',
}
SURROUNDINGS = {
    "named feeds": ["Feed", "Tank 1", "Tank 2"],
    "no flows": ["Feed", "Out"],
    "one outside": ["Env"],
}


def started(tmp_path, table, catalogue=None):
    (tmp_path / "plant.csv").write_text(table, "utf-8")
    if catalogue:
        (tmp_path / "types.csv").write_text(catalogue)
    path = tmp_path / "elsewhere" / "plant.toml"
    starter(str(tmp_path / "plant.csv"), path.parent, catalogue and str(tmp_path / "types.csv")).write(path)
    return path


@pytest.mark.parametrize("name", TABLES)
def test_the_smallest_budget_of_a_starter_has_a_design(tmp_path, name):
    path = started(tmp_path, TABLES[name])
    problem = snd.load_problem(path, next(load_study(path).points()))
    masks = (np.arange(2**problem.size)[:, None] >> np.arange(problem.size)) % 2 == 1
    lost = [
        problem.objectives[0].explain(mask)["not_estimable"] for mask in masks[problem.within_limits(masks)]
    ]
    assert [] in lost
    if name != "odd names":
        assert tomllib.loads(path.read_text("utf-8"))["plant"].get("surroundings") == SURROUNDINGS.get(name)


def test_what_the_table_leaves_open_is_marked(tmp_path):
    text = started(tmp_path, TABLES["gaps"]).read_text()
    assert "# ASSUMED: a meter's standard deviation at F, B is 2 % of the flow." in text
    config = tomllib.loads(text)
    assert (config["limits"]["forbidden"], config["objective"]["of"]) == (["B", "C"], ["F", "A"])


def test_a_catalogue_is_used_and_installed_meters_get_a_type(tmp_path):
    table = "name,from,to,flow,installed\nF,,T,10,x\nA,T,,6,\nB,T,,4,\n"
    path = started(tmp_path, table, "name,cost,percent\ncoriolis,9000,0.2\norifice,800,2\n")
    assert load_study(path).sweep["limits.budget"][0] == 800
    network = snd.load_problem(path).model
    assert [network.label(index) for index in np.flatnonzero(network.installed)] == ["F:orifice"]


def test_a_misspelt_unit_is_not_silently_made_a_product(tmp_path):
    with pytest.warns(snd.InputWarning, match="'Reacter' .* misspelling of 'Reactor'"):
        started(tmp_path, "name,from,to\nF,,Reactor\nG,,Reacter\nP,Reactor,\n")


@pytest.mark.parametrize("name", bundled())
def test_a_copy_of_a_case_is_the_same_case(tmp_path, name):
    starter(name, tmp_path).write(tmp_path / "copy.toml")
    assert load_study(tmp_path / "copy.toml").resolved() == load_study(name).resolved()


def test_nothing_is_written_if_anything_would_be_overwritten(tmp_path):
    (tmp_path / "dairy-streams.csv").write_text("mine")
    with pytest.raises(snd.InputError, match=r"dairy-streams.csv is already there"):
        starter("dairy", tmp_path).write(tmp_path / "dairy.toml")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("dairy-streams.csv", "mine")]
