"""Which columns of a matrix are labels, columns picked by name, triangles, and long files."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from snd_jax.config.build import Builder
from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_column, read_labelled, read_matrix
from snd_jax.readers.matrices import body
from snd_jax.study.cases import load_study

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parents[1] / "data" / "files"
SHAPES = np.array([[0.25, 0.5], [0.75, -0.125], [-0.5, 1.5], [0.125, 2.25]])
NODES = ("101", "107", "104", "130")


def table(headers, *columns, names=("phi1", "phi2")):
    """SHAPES as text, after some further columns."""
    lines = [[*headers, *names], *zip(*columns, *SHAPES.T.tolist(), strict=True)]
    return "\n".join(",".join(map(str, line)) for line in lines)


def network(source, settings=None):
    return Builder().network(load_study(source, settings).config({}))


@pytest.mark.parametrize(
    ("case", "count", "unknowns", "value"),
    [("mode-shapes", 4, 3, -30.442839), ("sensitivity-table", 3, 2, -14.660918)],
)
def test_the_sample_matrices_give_their_known_determinants(case, count, unknowns, value):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*together label the rows")
        found = network(FILES / case / "plant.toml")
    rows = found.plant.rows / np.sqrt(found.variances)[:, None]
    designs = [rows[list(design)] for design in itertools.combinations(range(len(rows)), count)]
    assert rows.shape[1] == unknowns
    assert min(-np.linalg.slogdet(design.T @ design)[1] for design in designs) == pytest.approx(
        value, abs=1e-6
    )


@pytest.mark.parametrize(
    "header", ["NodeLabel", "node", "Node No.", "NODEID", "Grid ID", "sensor_id", "#", ""]
)
def test_a_header_may_say_that_whole_numbers_are_labels(saved, header):
    values, rows, columns = read_labelled(str(saved(table([header], NODES))), Path())
    assert (values.tolist(), rows, columns) == (SHAPES.tolist(), NODES, ("phi1", "phi2"))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (table(["Node", "DOF"], [7, 7, 8, 8], [1, 2, 1, 2]), ("7 1", "7 2", "8 1", "8 2")),
        (table(["Node", "Axis"], [7, 7, 8, 8], "XYXY"), ("7 X", "7 Y", "8 X", "8 Y")),
        (table(["when"], [f"2024-05-0{day} 10:00" for day in range(1, 5)]), None),
        (table([]), None),
        (
            '"phi1" "phi2"\n' + "".join(f'"{n}" {a} {b}\n' for n, (a, b) in zip(NODES, SHAPES, strict=True)),
            NODES,
        ),
        (pd.DataFrame(SHAPES, columns=["phi1", "phi2"]).assign(node=NODES).to_csv(index=False), NODES),
    ],
)
def test_labels_may_take_several_columns_or_stand_last(saved, text, rows):
    matrix = read_labelled(str(saved(text)), Path())
    assert (matrix.values.tolist(), matrix.rows, matrix.columns) == (SHAPES.tolist(), rows, ("phi1", "phi2"))


@pytest.mark.parametrize(
    ("text", "named", "kept"),
    [
        (table(["time"], [0.5, 1, 2, 4]), "'time' only rises", 1),
        (table(["block"], [2, 1, 1, 2]), "'block' is headed like labels", 1),
        (table(["Knoten"], NODES), "'Knoten' holds distinct whole numbers", 1),
        (table(["Reynolds number"], [900, 2000, 1500, 4000]), "'Reynolds number' holds distinct", 1),
        (table(["output", "t"], "AABB", [0.5, 2, 0.5, 2]), "'t' only rises", 1),
        (table(["x", "y"], [0.3, 0.1, 0.2, 0.1], [1, 1, 2, 2]), "'x', 'y' may be coordinates", 2),
        (table(["n"], NODES).partition("\n")[2], "A holds distinct whole numbers", 1),
    ],
)
def test_a_doubtful_column_is_kept_with_advice_that_works(saved, text, named, kept):
    folder = saved(text).parent
    with pytest.warns(InputWarning, match=re.escape(named)) as caught:
        assert read_matrix("t.csv", folder).shape == (4, 2 + kept)
    (advice,) = re.findall(r'"(t\.csv:[^"]+)"', str(caught[0].message))
    assert read_matrix(advice, folder).tolist() == SHAPES.tolist()


@pytest.mark.parametrize(
    "text",
    [
        table(["intercept"], [1, 1, 1, 1]),
        table(["phi0"], [0.1, 0.3, 0.6, 1.0]),  # a cantilever's first mode only rises
        table(["dose"], [0.3, 0.1, 0.6, 0.2]),
    ],
)
def test_a_first_column_that_is_plainly_data_gets_no_warning(saved, text):
    assert read_matrix("t.csv", saved(text).parent).shape == (4, 3)


def test_an_empty_column_of_a_series_is_announced(saved):
    with pytest.warns(InputWarning, match="'phi3' is empty"):
        assert read_matrix("t.csv", saved(table([]).replace("phi2", "phi2,phi3")).parent).shape == (4, 2)


def test_numbers_before_a_column_of_text_are_labels_only_if_they_rise_within_it(saved):
    with pytest.warns(InputWarning, match="'t', 'output' together label the rows"):
        matrix = read_labelled("t.csv", saved(table(["t", "output"], [1, 1, 2.5, 2.5], "ABAB")).parent)
    assert (matrix.values.tolist(), matrix.rows) == (SHAPES.tolist(), ("1 A", "1 B", "2.5 A", "2.5 B"))
    with pytest.warns(InputWarning, match="'output' holds no numbers"):
        matrix = read_labelled("t.csv", saved(table(["k", "output"], [0.9, 0.2, 0.5, 0.4], "ABAB")).parent)
    assert matrix.columns == ("k", "phi1", "phi2")


@pytest.mark.parametrize(
    ("picks", "columns", "rows"),
    [
        ("phi1,phi2", [0, 1], NODES),
        (" PHI2 , phi1", [1, 0], NODES),
        ("phi1..phi2", [0, 1], NODES),
        ("phi2", [1], NODES),
        ("side,phi1", [0], tuple("abcd")),
    ],
)
@pytest.mark.parametrize("file", ["t.csv", "t.xlsx", "t.xlsx:Modes"])
def test_columns_are_picked_by_name(saved, file, picks, columns, rows):
    text = table(["node", "side", "x"], NODES, "abcd", [1, "", 3, 4], names=("phi1 (mm)", "phi2"))
    folder, book = saved(text).parent, openpyxl.Workbook()
    book.active.title = "Modes"
    for line in text.split("\n"):
        book.active.append(
            [float(cell) if cell[-1:].isdigit() and cell[0] != "p" else cell for cell in line.split(",")]
        )
    book.create_sheet("Notes").append(["read me"])
    book.save(folder / "t.xlsx")
    matrix = read_labelled(f"{file}:{picks}", folder)
    assert (matrix.values.tolist(), matrix.rows) == (SHAPES[:, columns].tolist(), rows)


@pytest.mark.parametrize(
    ("text", "picks", "message"),
    [
        (table([]), "phi1,phy2", "no column has the header 'phy2'. Did you mean 'phi2'?"),
        (table([]), "phi1,phi1", "named twice"),
        (table([]), "phi1,", "no column has the header ''"),
        (table(["side"], "abcd"), "side", "none of the named columns holds numbers"),
        ("1.5,2\n3,4", "phi1", "it has no header, so 'phi1' names no column. Use the letters A to B"),
        ("a,b\n1,2\n3,", "b", "row 3, column B: the cell is empty"),
    ],
)
def test_a_wrong_pick_is_explained(saved, text, picks, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_matrix(f"t.csv:{picks}", saved(text).parent)


def test_the_header_that_numpy_writes_as_a_comment_can_be_picked_from(tmp_path):
    np.savetxt(tmp_path / "t.txt", np.c_[list(map(int, NODES)), SHAPES], header="made up\nnode phi1 phi2")
    matrix = read_labelled("t.txt:phi1,phi2", tmp_path)
    assert matrix.values.tolist() == SHAPES.tolist()


def test_a_header_of_numbers_can_be_picked_from(saved):
    assert read_matrix("t.csv:102,101", saved("101,102\n0.5,1.5\n2.5,3.5").parent).tolist() == [
        [1.5, 0.5],
        [3.5, 2.5],
    ]


def test_a_measurement_file_gives_its_sds_and_correlations():
    config = FILES / "measurement-file" / "plant.toml"
    with pytest.warns(InputWarning, match="states no confidence level"):
        plain, correlated = network(config), network(config, {"sensors.0.correlation": "correlation.csv"})
    sds, correlation = np.array([0.8, 2.4, 3.1, 0.2, 0.45]), np.eye(5)
    correlation[[0, 1, 2, 3], [1, 0, 3, 2]] = [0.25, 0.25, 0.35, 0.35]
    np.testing.assert_allclose(plain.variances, sds**2)
    np.testing.assert_allclose(correlated.covariance, correlation * np.outer(sds, sds))
    # With the bleed and the condensate measured, two flows are their sum and one equals the condensate.
    fit = np.linalg.solve(plain.plant.rows[3:].T, plain.plant.rows.T).T
    assert (fit**2 @ sds[3:] ** 2).sum() == pytest.approx(0.93)
    with pytest.raises(InputError, match="name it under `correlation`"):
        network(config, {"sensors.0.sd": None, "sensors.0.covariance": "correlation.csv"})
    with pytest.raises(InputError, match=re.escape('as in "inputs.csv:Half-width confidence interval"')):
        network(config, {"sensors.0.sd": "inputs.csv"})


def drum(path, **sensor):
    streams = [{"name": "feed", "to": "u"}, {"name": "top", "from": "u"}, {"name": "drain", "from": "u"}]
    sensors = [
        {
            key: value.replace("FILE", str(path)) if isinstance(value, str) else value
            for key, value in sensor.items()
        }
    ]
    plant = {"kind": "flowsheet", "streams": streams, "flow_unit": "t/h"}
    return network({"plant": plant, "sensors": sensors, "objective": {"criterion": "a"}})


def test_a_picked_list_goes_by_the_labels_that_name_the_plant_and_by_its_header(saved):
    path = saved(
        "Tag,Stream,sigma (kg/h),U (k=2),Accuracy (% FS)\n"
        "F3,drain,3000,6,1\nF1,feed,1000,2,1\nF2,top,2000,4,1"
    )
    assert drum(path, sd="FILE:sigma").variances.tolist() == [1, 4, 9]
    with pytest.warns(InputWarning, match="divided by its coverage factor, 2"):
        assert drum(path, sd="FILE:U").variances.tolist() == [1, 4, 9]
    with pytest.raises(InputError, match="Give it as `percent_of_range`"):
        drum(path, percent="FILE:Accuracy")


@pytest.mark.parametrize(
    "text",
    [
        "4\n1,9\n0,2,16",
        "4,1,0\n,9,2\n,,16",
        "feed,top,drain\n4,,\n1,9,\n0,2,16",
        ";drain;top;feed\ndrain;16\ntop;2;9\nfeed;0;1;4",
        "feed,4\ntop,1,9\ndrain,0,2,16",
    ],
)
def test_one_triangle_gives_a_covariance(saved, text):
    assert drum(saved(text), covariance="FILE").covariance.tolist() == [[4, 1, 0], [1, 9, 2], [0, 2, 16]]


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"covariance": "FILE"}, "row 3, column B: the cell is empty"),
        ({"sd": 1, "correlation": (2 * np.eye(3)).tolist()}, "1 on its diagonal"),
        ({"variance": 1, "correlation": [[1, 1, -1], [1, 1, 1], [-1, 1, 1]]}, "not positive semidefinite"),
    ],
)
def test_a_faulty_triangle_or_correlation_is_refused(saved, sensor, message):
    with pytest.raises(InputError, match=message):
        drum(saved("4\n1,9\n0,,16"), **sensor)


@pytest.mark.parametrize("text", ["6.063\n5.934\n", "sd\n6.063\n5.934\n", "6.063 5.934\n", "6.063\t5.934"])
def test_numbers_printed_to_three_decimals_are_decimals(saved, text):
    with pytest.warns(InputWarning, match="6.063 is read as a decimal"):
        assert read_matrix("t.csv", saved(text).parent).ravel().tolist() == [6.063, 5.934]


@pytest.mark.parametrize("text", ["950\n1.875\n", "6.063;5.934\n", "1.800\n2.500"])
@pytest.mark.parametrize("read", [read_matrix, read_column])
def test_numbers_that_may_be_thousands_stay_refused(saved, read, text):
    with pytest.raises(InputError, match=r"ambiguous|2 columns"):
        read("t.csv", saved(text).parent)


def test_a_matlab_file_may_hold_objects_too():
    assert read_matrix("with-object.mat:A", FILES).tolist() == np.eye(2).tolist()
    with pytest.raises(InputError, match=r"no array named 'note'\. MATLAB's objects"):
        read_matrix("with-object.mat:note", FILES)


LONG = pd.DataFrame(
    np.random.default_rng(0).normal(size=(900, 3)).round(5),
    [f"{n:04} a" for n in range(900)],
    ["k1", "k2", "k3"],
)


@pytest.fixture
def cells_made(monkeypatch):
    """Small blocks, and a count of the characters that were split into cells."""
    counts, split = [], body.delimited.split
    monkeypatch.setattr(body, "BLOCK", 2000)
    monkeypatch.setattr(
        body.delimited, "split", lambda text, *a, **k: counts.append(len(text)) or split(text, *a, **k)
    )
    return counts


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " ", "quoting": 2}, {"quoting": 1}]
)
def test_a_long_file_is_read_in_blocks_to_the_same_matrix(saved, cells_made, options):
    text = LONG.rename_axis("node").to_csv(**options)
    matrix = read_labelled("t.csv", saved(text).parent)
    assert (matrix.values.tolist(), matrix.rows) == (LONG.to_numpy().tolist(), tuple(LONG.index))
    assert sum(cells_made) < len(text) / 3
    assert read_matrix("t.csv:k3,k1", saved(text).parent).tolist() == LONG[["k3", "k1"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("z,1,oops,3", "row 702, column C: 'oops' is not a number"),
        ("z,1,2", "row 702, column D: the cell is empty"),
        ("z,1,2,3,4", "row 702 has more numbers"),
        ("z,1,inf,3", "row 702, column C: 'inf' is not a finite"),
        ('z,1,"2,5",3', "a decimal comma"),
    ],
)
def test_a_fault_far_down_a_long_file_is_placed(saved, cells_made, line, message):
    lines = LONG.rename_axis("node").to_csv().split("\n")
    with pytest.raises(InputError, match=re.escape(message)):
        read_matrix("t.csv", saved("\n".join([*lines[:701], line, *lines[701:]])).parent)


def test_a_total_below_a_long_file_is_refused(saved):
    with pytest.raises(InputError, match="row 902: 'Total' looks like a summary"):
        read_matrix("t.csv", saved(LONG.to_csv() + "Total,1,2,3\n\n").parent)
