"""A config as text, written line by line with its comments."""

import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from snd_jax.errors import InputError
from snd_jax.files import write_together


@dataclass
class Starter:
    """A config, with the files that must lie beside it and what it had to assume."""

    text: str = ""
    companions: dict[str, bytes] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # on other questions that could be asked

    def write(self, path: Path) -> list[Path]:
        """Write the config and its files, or nothing at all if that would change a file that has contents."""
        files = {path: self.text.encode()} | {
            path.parent / name: data for name, data in self.companions.items()
        }
        for file, contents in files.items():
            if file.exists() and not (file.is_file() and file.read_bytes() in (b"", contents)):
                fix = "another name" if file == path else "another folder"
                raise InputError(f"{file} is already there, and is left as it is. Choose {fix} with --out.")
        write_together(files)
        return list(files)

    def add(self, *lines: str) -> None:
        self.text += "".join(f"{line}\n" for line in lines)

    def assume(self, sentence: str) -> None:
        self.assumptions.append(sentence)
        self.add(*(f"# {line}" for line in textwrap.wrap(one_line(f"ASSUMED: {sentence}"), 106)))

    def suggest(self, *lines: str) -> None:
        """Add lines as comments, for the user to switch on."""
        self.add(*(f"# {one_line(part)}".rstrip() for line in lines for part in line.split("\n")))


def one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def toml_key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def setting(key: str, value: Any, comment: str = "") -> str:
    """`key = value` in TOML, with a long list over several lines."""

    def written(item: Any) -> str:
        whole = isinstance(item, float) and item.is_integer() and abs(item) < 1e15
        return tomli_w.dumps({"x": int(item) if whole else item})[4:].strip()

    remark = f"  # {one_line(comment)}" if comment else ""
    if isinstance(value, dict):
        pairs = ", ".join(f"{written(name)} = {written(item)}" for name, item in value.items())
        return f"{key} = {{ {pairs} }}{remark}"
    if not isinstance(value, list):
        return f"{key} = {written(value)}{remark}"
    rows = [""]
    for item in map(written, value):
        rows += [""] * bool(rows[-1] and len(rows[-1] + item) > 90)
        rows[-1] += f"{item}, "
    if len(rows) == 1:
        return f"{key} = [{rows[0][:-2]}]{remark}"
    return f"{key} = [{remark}\n" + "".join(f"  {row.rstrip()}\n" for row in rows) + "]"
