"""Put the numbers of labelled matrices and lists in the order of the plant's names."""

import functools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from snd_jax.config.tables.base import Table
from snd_jax.config.tables.matrix_files import LabelledList, Numbers
from snd_jax.errors import InputError, InputWarning, listed, located, suggest
from snd_jax.readers.quantities.units import flow_factor, flow_unit

T = TypeVar("T", bound=Table)
Names = Sequence[str]

# For each kind of plant and each of its matrices, the keys that name the rows and the columns.
_AXES: dict[str, dict[str, tuple[str | None, ...]]] = {
    "balances": {"matrix": (None, "variables"), "nominal": ("variables",)},
    "measurements": {
        "rows": ("names", "unknowns"),
        "prior": ("unknowns", "unknowns"),
        "nominal": ("unknowns",),
    },
    "predictions": {"predictions": (None, "names")},
    "state_space": {
        "A": ("states", "states"),
        "C": ("names", "states"),
        "Q": ("states", "states"),
        "B": ("states", "inputs"),
        "D": ("names", "inputs"),
        "input_noise": ("inputs", "inputs"),
        "nominal": ("names",),
    },
}
_DEFAULT_PREFIX = {"variables": "x", "unknowns": "x", "states": "x", "names": "y", "inputs": "u"}


def match_labels(config: T) -> T:
    """The config with every labelled matrix in the plant's order. Labels also supply missing names."""
    given: Any = config
    tables = [given.plant, *given.sensors, *given.objective, *given.require]
    if not any(any(_labelled(table)) for table in tables):
        return config
    with located("plant"):
        plant = _match_plant(given.plant, given)
    adopted = tuple(sorted(plant.model_fields_set - given.plant.model_fields_set))

    @functools.cache
    def built() -> Any:
        with located("plant"), warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they come when it is built for the problem
            return None if plant.needs_jax else plant.build()

    update: dict[str, Any] = {"plant": plant}
    for key, match in (
        ("sensors", functools.partial(_match_sensor, unit=getattr(plant, "flow_unit", None))),
        ("objective", _match_criterion),
        ("require", _match_criterion),
    ):
        for number, table in enumerate(getattr(given, key)):
            if any(_labelled(table)):
                with located(f"{key}.{number}"):
                    update.setdefault(key, list(getattr(given, key)))[number] = match(table, built())
    matched = given.model_copy(update=update)
    matched._adopted = adopted
    return matched


def _labelled(table: Table) -> Iterator[LabelledList]:
    for _, value in table:
        if isinstance(value, LabelledList):
            yield value
        elif isinstance(value, Table):
            yield from _labelled(value)


def _rebuilt(table: T, arrange: Callable[[str, LabelledList], list[Any]]) -> T:
    """The table with each labelled list in it, or in a table within it, replaced by what `arrange` gives."""
    update: dict[str, Any] = {}
    for key, value in table:
        if isinstance(value, LabelledList):
            with located(f"`{key}`: {value.source}"):
                update[key] = arrange(key, value)
        elif isinstance(value, Table) and any(_labelled(value)):
            update[key] = _rebuilt(value, arrange)
    return table.model_copy(update=update)


def _match_plant(table: Any, config: Table) -> Any:
    if table.kind not in _AXES:
        return _rebuilt(table, lambda key, value: _arranged(value, [_flowsheet_names(table, key)] * 2))
    axes = _AXES[table.kind]
    if table.kind == "state_space" and table.C is None and table.names is None:
        axes = axes | {"nominal": ("states",)}
    names = {key: getattr(table, key) for key in _DEFAULT_PREFIX if getattr(table, key, None)}
    adopted, renamed = {}, set()
    for key, name_keys in axes.items():
        value = getattr(table, key)
        for name_key, labels in zip(name_keys, getattr(value, "axes", ()), strict=False):
            if name_key is None or labels is None or (_only_counts(labels) and key != "matrix"):
                continue
            defaults = [f"{_DEFAULT_PREFIX[name_key]}{number + 1}" for number in range(len(labels))]
            if name_key in names:
                if (
                    name_key not in adopted
                    and key in ("matrix", "rows")
                    and _none_match(labels, names[name_key])
                ):
                    renamed.add(key)
            elif set(labels) == set(defaults):
                names[name_key] = defaults
            elif labels[0] != "0" or not _only_counts(labels):
                names[name_key] = adopted[name_key] = list(labels)
    # A config that speaks of x1 or y2 keeps these names; the labels then only match its files to each other.
    spoken = set(texts_in(config.model_dump(exclude={"plant", "title"})))
    adopted = {
        key: labels
        for key, labels in adopted.items()
        if len(set(labels)) == len(labels)
        and not any(re.match(rf"{_DEFAULT_PREFIX[key]}\d+($|[:@])", text) for text in spoken - set(labels))
    }

    def arrange(key: str, value: LabelledList) -> list[Any]:
        wanted = [names.get(name_key or "") for name_key in axes.get(key, (None, None))]
        return _arranged(value, wanted, may_rename=key in renamed, quiet=key in axes)

    return _rebuilt(table, arrange).model_copy(update=adopted)


def _flowsheet_names(table: Any, key: str) -> Names | None:
    if table.kind != "flowsheet":
        return None
    if key == "holdups":
        return list(table.tanks)
    held = {*table.tanks, *table.surroundings, None}
    ends = dict.fromkeys(end for row in table.streams for end in (row.source, row.target) if end not in held)
    return [*(row.name for row in table.streams), *table.tanks, *(() if table.exact_junctions else ends)]


def _match_sensor(table: Any, plant: Any, unit: str | None) -> Any:
    """With no `at`, a sensor is on offer at the places that its labels name.

    A list whose header states a unit of flow is converted to the plant's `unit`.
    """
    if isinstance(table.reads, list):  # its prices go by stream, and its noise by what it reads
        return _rebuilt(
            table, lambda key, value: _arranged(value, [table.at if "cost" in key else table.reads] * 2)
        )
    places = table.at or (plant and table.places(plant))
    if table.at is None and table.reads and places:  # a file may label them by their streams
        streams = [place.removesuffix(f".{table.reads}") for place in places]
        if all(_none_match(_axes(value, places)[0] or (), places) for value in _labelled(table)):
            places = streams
    labels = next((axis for value in _labelled(table) for axis in _axes(value, places) if axis), ())
    if table.at is None and not places and not _only_counts(labels):
        table = table.model_copy(update={"at": (places := list(labels))})
    elif table.at is None and places and labels and set(labels) != set(places):
        known = places if table.reads else list(plant.places)
        if (len(labels) < len(known) or set(labels) == set(known)) and not _none_match(labels, known):
            positions = sorted(_positions(labels, known, "is not a place of the plant"))
            if (named := [known[at] for at in positions]) != places:
                table = table.model_copy(update={"at": (places := named)})

    def arrange(key: str, value: LabelledList) -> Numbers:
        numbers = _arranged(value, [places] * 2, may_select=True)
        stated = flow_unit("".join(re.findall(r"[(\[]([^)\]]*/[^)\]]*)[)\]]", value.title)[:1]))
        if key in ("sd", "range", "bias_sd") and unit and stated and table.reads is None:
            return Numbers(numbers.array * flow_factor(stated, flow_unit(unit) or unit))
        return numbers

    return _rebuilt(table, arrange)


def _match_criterion(table: Any, plant: Any) -> Any:
    def arrange(key: str, value: LabelledList) -> list[Any]:
        # Only a matrix's columns are variables, unless it is a covariance.
        labels = value.axes[-1] or value.axes[0] or ()
        names = None if key == "P0" else getattr(table, "of", None)
        if names is None and plant is not None:
            timed = plant.dynamics() if key == "P0" and hasattr(plant, "dynamics") else plant
            lists = [list(getattr(timed, name, ())) for name in ("states", "variables", "places")]
            names = next((found for found in lists if len(found) == len(labels)), None)
        is_square = key in ("P0", "covariance") or len(value.axes) == 1
        return _arranged(value, [names if is_square else None, names], quiet=names is not None)

    return _rebuilt(table, arrange)


def _arranged(
    value: LabelledList,
    names: Sequence[Names | None],
    *,
    may_select: bool = False,
    may_rename: bool = False,
    quiet: bool = False,
) -> Numbers:
    """The numbers in the order of `names`, which has an entry for each axis.

    `may_select` lets the file hold more than is asked for. `may_rename` lets the names replace labels that
    have nothing in common with them. `quiet` says that an axis with no names needs no warning.
    """
    array, axes = value.array, _axes(value, names[0])
    if len(axes) == 2 and names[0] is not None and names[0] == names[1] and array.shape[0] == array.shape[1]:
        # A square matrix with labels on one side has the same order on the other.
        telling = [None if labels is None or _only_counts(labels) else labels for labels in axes]
        axes = [telling[0] or telling[1] or axes[0], telling[1] or telling[0] or axes[1]]
    for axis, (labels, wanted) in enumerate(zip(axes, names, strict=False)):
        if labels is None or (wanted is not None and list(labels) == list(wanted)):
            continue
        if _only_counts(labels) and not set(wanted or [""]) <= set(labels):
            continue
        if wanted is None or ((may_rename or _are_defaults(wanted)) and _none_match(labels, wanted)):
            if may_rename and wanted and not _none_match(axes[1 - axis] or (), wanted):
                found, needed = ("rows", "columns") if axis else ("columns", "rows")
                raise InputError(f"{listed(wanted, 4)} label its {found}, not its {needed}. Transpose it.")
            if wanted is not None or not quiet:
                warnings.warn(
                    f"{value.source}: the labels {listed(labels, 4)} are not names of the plant, so its "
                    "numbers are taken in the order in which they stand.",
                    InputWarning,
                    stacklevel=2,
                )
            continue
        if repeated := [label for label, times in Counter(labels).items() if times > 1]:
            raise InputError(f"the label {repeated[0]!r} stands twice. Give each its own name.")
        if not may_select or len(labels) <= len(wanted):
            _positions(labels, wanted, "is a label, but not one of the plant's names")
        array = array.take(_positions(wanted, labels, "is missing from its labels"), axis)
    return Numbers(array, value if array is value.array else None)


def _axes(value: LabelledList, names: Names | None) -> list[tuple[str, ...] | None]:
    """The labels of each axis. Of several columns that could label the rows, that with the most `names`."""
    rows, *columns = value.axes
    if rows and names and (others := getattr(rows, "others", ())):
        known = set(map(_key, names))
        rows = max((rows, *others), key=lambda labels: len(known.intersection(map(_key, labels))))
    return [rows, *columns]


def _key(name: str) -> str:
    """A name without its capitals, its spacing, and a unit in brackets after it."""
    return re.sub(r"\s|(?<=.)[(\[][^(\[]*[)\]]$", "", name).casefold()


def _positions(wanted: Names, known: Names, fault: str) -> list[int]:
    """Where each name stands in `known`, spelt exactly or else alike."""
    exact = {name: at for at, name in enumerate(known)}
    times = Counter(map(_key, known))
    alike = {_key(name): at for at, name in enumerate(known) if times[_key(name)] == 1}
    for name in wanted:
        if name not in exact and _key(name) not in alike:
            raise InputError(
                f"{name!r} {fault}. {suggest(name, known)} Labels are matched by name; to go by position, "
                "remove them."
            )
    return [exact[name] if name in exact else alike[_key(name)] for name in wanted]


def _none_match(labels: Names, names: Names) -> bool:
    return not set(map(_key, labels)) & set(map(_key, names))


def _counts(labels: Names, prefixes: Sequence[str], starts: Sequence[int]) -> bool:
    return any(
        all(label == f"{prefix}{number}" for number, label in enumerate(labels, start))
        for prefix in prefixes
        for start in starts
    )


def _only_counts(labels: Names) -> bool:
    """Whether the labels are those that pandas or R give to rows and columns with no names."""
    return _counts(labels, [""], [0, 1]) or _counts(labels, ["V"], [1])


def _are_defaults(names: Names) -> bool:
    return _counts(names, "xyu", [1])


def texts_in(value: Any) -> Iterator[str]:
    """Every string in nested tables and lists."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts_in(item)
