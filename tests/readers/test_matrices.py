import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_column, read_matrix

M = np.array([[1.5, 0, -2], [0.25, 1200, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0,-2\n0.25,1200,3\n",
        "1,5;0;-2\n\n0,25;1.200;3\n",
        "1,5 0 -2\n0,25 1200 3\n",
        '"1,5",0,-2\n"0,25",1200,3\n',
        "% from MATLAB\n   1.5e+00   0   -2\n   2.5D-01   1.2e3   3\n",
        "1.5\t0\t−2\t\n.25\t1,200\t3\t\n",
        "Matrix A\n\nS1,S2,S3\n1.5,0,-2\n0.25,1200,3\n",
        "unit,S1,S2,S3\nmixer,1.5,0,-2\nflash,0.25,1200,3\n",
        "```csv\nunit,S1,S2,S3,Note\n,t/h,t/h,t/h\n10-V-101,1.5,0,-2,checked\n10-V-102,0.25,1200,3,\n```",
        ",0,1,2\n0,1.5,0,-2\n1,0.25,1200,3\n",
        '"","V1","V2","V3"\n"1",1.5,0,-2\n"2",0.25,1200,3\n',
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds no numbers")
def test_text_matrices(tmp_path, text):
    (tmp_path / "m.csv").write_text(text, encoding="utf-8")
    np.testing.assert_array_equal(read_matrix("m.csv", tmp_path), M, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("5", [[5]]), ("1,2,3", [[1, 2, 3]]), ("1,0\n0,1", [[1, 0], [0, 1]]), ("0,05\n1,5", [[0.05], [1.5]])],
)
def test_text_is_always_two_dimensional(tmp_path, text, expected):
    (tmp_path / "m.csv").write_text(text)
    assert read_matrix("m.csv", tmp_path).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5", "row 2, column C: the cell is empty"),
        ("# note\n1,2\n3,nan", "row 3, column B: 'nan' is not a finite"),
        ("nan,nan\n1,2", "row 1, column A"),
        ("#DIV/0!,2\n1,2", "row 1, column A"),
        ("1,2\n3,1+2j", "row 2, column B: '1+2j' is not a number"),
        ("1.234;2\n3;4", "ambiguous"),
        ("1,234;2\n3;4", "ambiguous"),
        ("1.800\n2.500", "ambiguous"),
        ("1,2%\n3,4", "carries a unit"),
        ("a,1,2\nTotal,1,2", "row 2: 'Total' looks like a summary"),
        ("", "no numbers"),
    ],
)
def test_text_faults(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=r"m\.csv: .*" + re.escape(message)):
        read_matrix("m.csv", tmp_path)


@pytest.mark.parametrize("text", ["0,1,2\n5,6,7", "t,a,b\n1,0,0\n2,0,0\n3,0,0"])
def test_numbering_that_may_be_labels_is_announced(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    with pytest.warns(InputWarning, match="read as data"):
        assert read_matrix("m.csv", tmp_path).shape[1] == 3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arrays")
    np.save(folder / "m.npy", np.asfortranarray(M.astype(">f4")))
    np.save(folder / "v.npy", np.arange(3))
    np.save(folder / "objects.npy", np.array([{}, 1], dtype=object))
    np.savez(folder / "one.npz", M)
    np.savez_compressed(
        folder / "z.npz", A=M, nan=[[1, 2], [np.nan, 4]], c=[1, 2j], cube=np.ones((2, 2, 2)), s=["a"], o=[{}]
    )
    scipy.sparse.save_npz(folder / "sparse.npz", scipy.sparse.csr_array(M))
    huge = scipy.sparse.csc_array((20_000, 20_000))
    scipy.io.savemat(folder / "p.mat", {"A": M, "S": scipy.sparse.csc_array(M), "sys": {"A": M}, "H": huge})
    (folder / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    (folder / "cut.mat").write_bytes((folder / "p.mat").read_bytes()[:190])
    (folder / "cut.npy").write_bytes((folder / "m.npy").read_bytes()[:-4])
    return folder


@pytest.mark.parametrize(
    "spec", ["m.npy", "one.npz", "z.npz:A", "sparse.npz", "p.mat:A", "p.mat:S", ".\\m.npy"]
)
def test_binary_matrices(folder, spec):
    np.testing.assert_array_equal(read_matrix(spec, folder), M, strict=True)


def test_a_vector_stays_a_vector(folder):
    for read in (read_matrix, read_column):
        np.testing.assert_array_equal(read("v.npy", folder), np.arange(3.0), strict=True)
    with pytest.raises(InputError, match=r"shape \(2, 3\)"):
        read_column("m.npy", folder)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("objects.npy", "pickled"),
        ("z.npz:o", "pickled"),
        ("z.npz", "Pick one"),
        ("z.npz:a", "Did you mean 'A'?"),
        ("z.npz:nan", "row 2, column 1 (counting from 1): nan is not finite"),
        ("z.npz:c", "entry 2 (counting from 1): 2j is complex"),
        ("z.npz:cube", "shape (2, 2, 2)"),
        ("z.npz:s", "not numbers"),
        ("m.npy:A", "Remove ':A'"),
        ("p.mat:sys", "MATLAB struct"),
        ("p.mat:H", "more than 100,000,000 entries"),
        ("new.mat:A", "save('new.mat', 'A', '-v7')"),
        ("cut.mat:A", "not a readable MATLAB file"),
        ("cut.npy", "not a readable NumPy file"),
        ("absent.npy", "no such file"),
    ],
)
def test_binary_faults(folder, spec, message):
    with pytest.raises(InputError, match=re.escape(spec) + ": .*" + re.escape(message)):
        read_matrix(spec, folder)


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("e.csv", "0.5\n-1.25\n"),
        ("e.csv", "0.5,-1.25\n"),
        ("e.csv", "sensor error\n0,5\n-1,25\n"),
        ("e.csv:sensor error", "Sensor error\n0.5\n\n-1.25\n"),
        ("e.csv:error", "Log\ntime,Error (K),ok\n2024-01-01 10:00,0.5,yes\n2024-01-01 10:05,-1.25,no\n"),
        ("e.csv:b", "a;b\n[s];[K]\n1;0,5\n2;-1,25\n3;\n"),
        ("e.csv:101", "time\t101\n1\t0.5\n2\t-1.25\n"),
    ],
)
def test_columns(tmp_path, spec, text):
    (tmp_path / "e.csv").write_text(text)
    assert read_column(spec, tmp_path).tolist() == [0.5, -1.25]


@pytest.mark.parametrize(
    ("spec", "text", "message"),
    [
        ("e.csv", "time,error\n1,2", '"e.csv:error"'),
        ("e.csv", "0,5\n1,25", "decimal commas needs a header"),
        ("e.csv:eror", "time,error\n1,2", "Did you mean 'error'?"),
        ("e.csv:a", "a,a\n1,2", "2 columns have the header"),
        ("e.csv:b", "a,b\n1,2,5", "row 2 has more cells"),
        ("e.csv:b", "a,b\n1,2\nMean,2", "row 3: 'Mean' looks like a summary"),
        ("e.csv:b", "a,b\n1,2\n2,Bad", "row 3, column B: 'Bad' is not a number"),
    ],
)
def test_column_faults(tmp_path, spec, text, message):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        read_column(spec, tmp_path)
