import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_text

CONFIG = 'title = "Wärmetauscher, 20 °C"\n[limits]\ncount = 3\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_forms_and_line_ends(tmp_path, encoding, newline):
    path = tmp_path / "c.toml"
    path.write_bytes(CONFIG.replace("\n", newline).encode(encoding))
    assert read_text(path) == CONFIG
    assert tomllib.loads(read_text(path))["limits"] == {"count": 3}


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "name;from;to\nS1;Kühler;Séparateur €\n"),
        ("cp1251", "name;from;to\nПоток;Смеситель;Реактор\nВыход;Реактор;Теплообменник\n"),
        ("cp932", "name,from,to\nストリーム,ミキサー,反応器\nリサイクル,反応器,ポンプ\n"),
        ("cp1252", "name;flow\nØ50 m³/h à 20°C;l’entrée ±2 µm\n"),
        ("cp1250", "name;from;to\nS1;Chłodnica;Źródło\n"),
        ("cp1250", "name;from;to\nS1;Směšovač;Nádrž\n"),
        ("cp1251", "name;from;to\nВода;Смеситель №1;«Реактор»\n"),
        ("cp1251", "name;from;to\nВОДА;БАК;ЦЕХ\n"),
        ("cp1253", "name;from;to\nS1;Αναμικτήρας;Δεξαμενή\n"),
        ("cp1254", "name;from;to\nS1;Karıştırıcı;Soğutucu\n"),
        ("gb18030", "name,from,to\n进料,混合器,反应器\n"),
        ("gb18030", "name,from,to\n产品,分离器,原料罐\n循环,冷却器,\n"),
        ("cp949", "name,from,to\n원료,혼합기,반응기\n제품,분리기,\n"),
        ("cp950", "name,from,to\n進料,混合器,反應器\n"),
    ],
)
def test_a_code_page_is_read_and_announced(tmp_path, encoding, text):
    path = tmp_path / "s.csv"
    path.write_bytes(text.encode(encoding))
    with pytest.warns(InputWarning, match=f"{encoding}, where line 2 has"):
        assert read_text(path) == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("Kühler\nSäule\n".encode() + b"caf\xe9\n", "line 3 is not valid UTF-8"),
        (b"abcdefghijkl\x00mnopqrstuvwxyz", "binary"),
        (b"name\n\xd7\xa4\xf7\xff\xa6\x81", "encoding is not recognised"),
        ("name\n级后\n".encode("gbk"), "encoding is not recognised"),  # or Korean
        (b"PK\x03\x04rest", "workbook"),
    ],
)
def test_what_is_not_text(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f")


def test_missing_folder_and_oversized(tmp_path):
    with (tmp_path / "plant.toml").open("wb") as file:
        file.truncate(129 * 2**20)
    for name, message in [
        ("plnat.toml", "Did you mean 'plant.toml'"),
        ("", "folder"),
        ("plant.toml", "128 MiB"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)


def test_reading_a_csv_loads_no_heavy_library(tmp_path):
    (tmp_path / "s.csv").write_text("name,from,to\nS1,a,b\n")
    program = (
        "import sys, snd_jax.readers as r; r.read_streams(sys.argv[1]); "
        "print(*{'jax', 'scipy', 'openpyxl', 'charset_normalizer'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, tmp_path / "s.csv"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == ""
