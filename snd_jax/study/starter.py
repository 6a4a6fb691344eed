"""A first config: a copy of a bundled case, or one written for a stream table. Loads no JAX."""

import difflib
import math
import os
import textwrap
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.errors import InputError, InputWarning, listed, located, suggest
from snd_jax.files import write_atomically
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant
from snd_jax.readers import read_catalogue, read_streams
from snd_jax.readers.files.cells import split_spec
from snd_jax.study.cases import bundled
from snd_jax.study.observability import observability

Record = dict[str, Any]

PERCENT = 2  # the noise assumed where the table gives none
SECONDS = 20  # for each run; the first spends some of it compiling
MOST_SWEPT = 100  # streams; a larger plant starts with one budget
# The budgets of the sweep, as shares of the way from the least that works to a sensor everywhere.
STEPS = (0, 0.08, 0.18, 0.3, 0.5, 1)

_OUTSIDE = {"env", "environment", "surroundings", "outside", "external", "boundary", "battery limit"}


@dataclass
class Starter:
    """A config, with the files that must lie beside it and what it had to assume."""

    text: str = ""
    companions: dict[str, bytes] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)

    def write(self, path: Path) -> list[Path]:
        """Write the config and its files, or nothing at all if that would change a file that has contents."""
        files = {path: self.text.encode()} | {
            path.parent / name: data for name, data in self.companions.items()
        }
        for file, contents in files.items():
            if file.exists() and not (file.is_file() and file.read_bytes() in (b"", contents)):
                fix = "another name" if file == path else "another folder"
                raise InputError(f"{file} is already there, and is left as it is. Choose {fix} with --out.")
        for file, contents in files.items():
            write_atomically(file, contents)
        return list(files)

    def add(self, *lines: str) -> None:
        self.text += "".join(f"{line}\n" for line in lines)

    def assume(self, sentence: str) -> None:
        self.assumptions.append(sentence)
        self.add(*(f"# {line}" for line in textwrap.wrap(_one_line(f"ASSUMED: {sentence}"), 106)))


def case_titles() -> dict[str, str]:
    """The title of each bundled case."""
    return {name: tomllib.loads(path.read_text("utf-8")).get("title", "") for name, path in bundled().items()}


def starter(source: str, folder: Path, catalogue: str | None = None) -> Starter:
    """The config for a bundled case's name or a stream table, to be kept in `folder`."""
    if source in bundled() and not Path(source).is_file():
        if catalogue is not None:
            raise InputError(f"--sensors goes with a stream table, but {source} is a bundled case.")
        return _from_case(bundled()[source])
    path = split_spec(source)[0]
    if not path.is_file():
        raise InputError(f"{source}: no such file or bundled case. {suggest(source, bundled())}")
    if path.suffix.lower() in (".toml", ".json"):
        raise InputError(f"{source}: this is a config already. `snd check {source}` shows what it says.")
    return _from_table(source, folder, catalogue)


def default_name(source: str) -> str:
    return f"{split_spec(source)[0].stem}.toml"


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _from_case(path: Path) -> Starter:
    text = path.read_text("utf-8")
    beside = {
        file.relative_to(path.parent).as_posix(): file for file in path.parent.rglob("*") if file.is_file()
    }
    named = dict.fromkeys(spec.partition(":")[0] for spec in _texts(tomllib.loads(text)))
    return Starter(text, {name: beside[name].read_bytes() for name in named if name in beside})


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _line(key: str, value: Any, comment: str = "") -> str:
    """`key = value` in TOML, with a long list over several lines."""

    def written(item: Any) -> str:
        whole = isinstance(item, float) and item.is_integer() and abs(item) < 1e15
        return tomli_w.dumps({"x": int(item) if whole else item})[4:].strip()

    remark = f"  # {comment}" if comment else ""
    if not isinstance(value, list):
        return f"{key} = {written(value)}{remark}"
    rows = [""]
    for item in map(written, value):
        rows += [""] * bool(rows[-1] and len(rows[-1] + item) > 90)
        rows[-1] += f"{item}, "
    if len(rows) == 1:
        return f"{key} = [{rows[0][:-2]}]{remark}"
    return f"{key} = [{remark}\n" + "".join(f"  {row.rstrip()}\n" for row in rows) + "]"


def _relative(spec: str, folder: Path) -> str:
    path, sheet = split_spec(spec)
    try:
        path = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
    except ValueError:  # on another drive
        path = path.resolve()
    return path.as_posix() + (f":{sheet}" if sheet else "")


def _surroundings(streams: Sequence[Record]) -> list[str]:
    """The units that only give or only take, and those named as the outside."""
    ways = defaultdict[str, set[float]](set)
    for stream in streams:
        for end, sign in (("from", -1), ("to", 1)):
            if end in stream:
                ways[stream[end]].add(sign * np.sign(stream.get("flow") or 1))
    found = [unit for unit, signs in ways.items() if len(signs) == 1 or unit.casefold() in _OUTSIDE]
    inner = [unit for unit in ways if unit not in found]
    for unit in found[:200]:
        # Tank 1 and Tank 2 are alike, but neither is a slip for the other.
        peers = [other for other in inner if [*filter(str.isdigit, other)] == [*filter(str.isdigit, unit)]]
        if close := difflib.get_close_matches(unit, peers, n=1, cutoff=0.8):
            message = f"{unit!r} is taken as a feed or a product. Is it a misspelling of {close[0]!r}?"
            warnings.warn(message, InputWarning, stacklevel=2)
    return found


def _from_table(source: str, folder: Path, catalogue: str | None) -> Starter:
    streams, draft = read_streams(source), Starter()
    offers = None if catalogue is None else read_catalogue(catalogue)
    draft.add(
        "# Check each line marked ASSUMED. `snd check` shows what is understood, and `snd run` decides.",
        _line("title", split_spec(source)[0].stem),
        *([_line("sensors", _relative(catalogue, folder), "the sensor catalogue")] if catalogue else []),
        "",
        "[plant]",
        'kind = "flowsheet"',
        _line("streams", _relative(source, folder), "read again at every run"),
    )
    if outside := _surroundings(streams):
        draft.assume(f"these are feeds and products, with no mass balance: {listed(outside, 8)}.")
        draft.add(_line("surroundings", outside))
    bare = [stream for stream in streams if not {"percent", "sd", "variance"} & set(stream)]
    if offers is None:
        _meters(draft, streams, bare)

    draft.add("", "[limits]")
    if offers is not None:
        _installed(draft, bare, offers)
    priced = any("cost" in row for row in (*streams, *(offers or ())))
    unpriced = [stream["name"] for stream in streams if "cost" not in stream and not stream.get("installed")]
    if offers is None and priced and unpriced:
        draft.assume(f"no meter can be bought where the table has no cost: {listed(unpriced, 8)}.")
        draft.add(_line("forbidden", unpriced))
    else:
        draft.add("# " + _one_line(_line("forbidden", [streams[-1]["name"]], "where no sensor can go")))

    data: Record = tomllib.loads(draft.text) | {"objective": {"criterion": "a"}}
    data["plant"]["streams"] = streams
    with located(source):
        network = Builder().network(validate(data | ({"sensors": offers} if offers else {}), folder, False))
    _question(draft, network, priced)
    return draft


def _meters(draft: Starter, streams: Sequence[Record], bare: Sequence[Record]) -> None:
    """A meter for each stream whose row does not say how precise one is."""
    sizes = [abs(stream["flow"]) for stream in streams if stream.get("flow")]
    usual = float(f"{np.median(sizes) * PERCENT / 100:.2g}") if sizes else 1.0
    for key, value, group in (
        ("percent", PERCENT, [stream["name"] for stream in bare if stream.get("flow")]),
        ("sd", usual, [stream["name"] for stream in bare if not stream.get("flow")]),
    ):
        if group:
            draft.add("", "[[sensors]]  # one table for each type on offer", 'name = "meter"')
            if len(group) < len(streams):
                draft.add(_line("at", group))
            amount = f"{value} % of the flow" if key == "percent" else f"{value:g}, in the unit of the flows"
            where = f" at {listed(group, 8)}" if len(group) < len(streams) else ""
            draft.assume(f"a meter's standard deviation{where} is {amount}.")
            draft.add(_line(key, value))


def _installed(draft: Starter, bare: Sequence[Record], offers: Sequence[Record]) -> None:
    """Name a type for each installed meter that could be several of the catalogue's."""
    chosen = []
    for stream in (stream for stream in bare if stream.get("installed")):
        fitting = [offer for offer in offers if stream["name"] in offer.get("at", [stream["name"]])]
        if len(fitting) > 1:
            chosen.append(f"{stream['name']}:{min(fitting, key=lambda offer: offer.get('cost', 1))['name']}")
    if chosen:
        draft.assume("each installed meter is of the cheapest type that fits there.")
        draft.add(_line("installed", chosen))


def _rounded_up(amount: float) -> float:
    step = 10.0 ** (math.floor(math.log10(amount)) - 2) if amount > 0 else 1.0
    return float(f"{math.ceil(amount / step - 1e-10) * step:.3g}")


def _question(draft: Starter, network: Network, priced: bool) -> None:
    """The budgets, the objective and the search: precision against money, from the least that works."""
    plant = network.plant_of(LinearPlant, "`flowsheet`")
    seen = observability(plant, network)
    room = max(float(network.costs @ network.fullest()) - seen.cost, 0.0)
    amounts = [seen.cost + share * room for share in STEPS]
    budgets = sorted({_rounded_up(amount) if priced else math.ceil(amount) for amount in amounts})
    if not priced:
        draft.assume("every meter costs 1, so a budget is a number of meters. A `cost` column changes that.")
    draft.assume(f"the budget. The least that determines the flows is {seen.cost:,.10g}.")
    draft.add(
        _line("budget", budgets[min(2, len(budgets) - 1)], "for new sensors; or `count` for exactly so many")
    )

    draft.add("", "[objective]", 'criterion = "a"  # the sum of the variances of the reconciled flows')
    reachable = [name for name in plant.variables if name not in set(seen.beyond_reach)]
    if seen.beyond_reach:
        draft.assume(
            f"these do not matter, since no sensor on offer determines them: {listed(seen.beyond_reach, 8)}."
        )
        draft.add(_line("of", reachable))
    else:
        draft.add("# " + _one_line(_line("of", reachable[:1], "the flows that matter; default: all")))
    draft.add(
        "",
        '# For the cheapest design that is precise enough: set criterion = "cost", drop `of`, the budget and',
        "# the sweep, and add",
        "# [[require]]",
        '# criterion = "precision"',
        "# " + _one_line(_line("of", reachable[:1])),
        "# at_most = 1.5  # standard deviation, in percent of the flow",
        "",
        "[search]",
        _line("time_limit", SECONDS, "seconds for each run; the report says whether the answer is proved"),
    )
    if len(budgets) > 1 and len(plant.places) <= MOST_SWEPT:
        draft.add("", "[sweep]  # one run for each; it takes the place of the budget above")
        draft.add(_line('"limits.budget"', budgets))
