"""The page "Your plant", followed from a workbook to the purchase list."""

import csv
import re
import shlex
from pathlib import Path

import openpyxl


def test_the_tutorial_shows_what_its_commands_print(snd):
    text = (Path(__file__).parents[2] / "docs" / "your-plant.md").read_text("utf-8")
    blocks = re.findall(r"(?s)```(\w+)\n(.*?)```", text)
    assert snd("init", "dairy").status == 0
    book, tables = openpyxl.Workbook(), [path.read_text() for path in sorted(Path().glob("*.csv"))]
    for table in tables:
        sheet = book.create_sheet()
        for row in csv.reader(table.splitlines()):
            sheet.append([float(cell) if cell[:1].isdigit() else cell for cell in row])
    book.save("plant.xlsx")

    lines = [line for kind, body in blocks if kind == "sh" for line in body.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line != "snd run plant.toml"]
    commands += [["check", "plant.toml", *shlex.split(flag)] for flag in re.findall(r"`(--set [^`]+)`", text)]
    commands += [shlex.split(command) for command in re.findall(r"`snd (evaluate [^`]+)`", text)]
    outcomes = [snd(*command) for command in commands]
    assert [outcome.status for outcome in outcomes] == [0] * 9
    sources = {"text": outcomes[1].out + outcomes[2].out, "csv": "".join(tables)}
    for kind, body in blocks:
        for line in body.splitlines() if kind in sources else ():
            assert line.removesuffix("...") in sources[kind]
    assert Path("results/plant-upgrade/report.html").is_file()
    assert re.search(r"(?m)^feed:magnetic.* yes$", outcomes[-1].out)
