"""A flowsheet from a stream table in any form: rows, a file, a pandas DataFrame or a NetworkX graph."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from snd_jax.arguments import explained
from snd_jax.errors import InputError, InputWarning
from snd_jax.plants.flowsheet import Stream
from snd_jax.plants.flowsheet import flowsheet as from_streams
from snd_jax.plants.formulas.grades import warn_of_grade_units


@explained
def flowsheet(
    streams: Any,
    surroundings: Sequence[str] = (),
    *,
    tanks: Sequence[str] = (),
    holdups: Any = None,
    components: Sequence[str] = (),
    phases: Sequence[str] = (),
    quantities: Mapping[str, str] | None = None,
    stream_quantities: Mapping[str, str] | None = None,
    splitters: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    flow_unit: str | None = None,
    process_noise: Any = None,
    dt: float = 1.0,
    exact_junctions: bool = False,
) -> Any:
    """A plant of streams between units, with a mass balance at each unit.

    Any steady-state criterion takes the plant in place of `rows`, with one candidate for each stream and then
    for each tank, and names in `of`. If the table has a column `sd`, `percent` or `variance`, the criterion
    needs no `variance`. The plant's `costs` and `installed` are ready for a `Problem`.

    Args:
        streams: a dict for each stream, with `name`, `from`, `to` and perhaps `flow` and a meter's figures;
            a DataFrame with such columns; the path of a stream table; or a directed NetworkX graph whose
            edges have such attributes. A missing end is the surroundings.
        surroundings: the units that have no balance, such as a named feed or drain.
        components: those that are balanced at every unit too, from each stream's `fractions`. The
            plant is then a `ComponentPlant`, whose places include `stream.component`.
        phases: further flows that are balanced, such as water, from a column each or from each stream's
            `phases`. They add the places `stream.phase`.
        quantities: the formula of each further variable, such as `{"yield": "100 * conc / feed"}`.
        stream_quantities: formulas that give a variable on each stream, such as its percentage of solids.

    The other arguments are the keys of a config's `[plant]` of the kind `flowsheet`.

    >>> rows = [{"name": "feed", "to": "tee", "flow": 10, "percent": 2}]
    >>> rows += [{"name": name, "from": "tee", "flow": 5, "sd": 0.1} for name in ("left", "right")]
    >>> plant = flowsheet(rows)
    >>> plant
    <Flowsheet: 3 streams, 1 unit, 2 independent flows>
    >>> import snd_jax as snd
    >>> round(float(snd.criteria.a_optimal(plant, of=["feed"])([0, 1, 1])), 6)
    0.02
    """
    from snd_jax.readers import read_stream_table

    components, phases = _names("components", components), _names("phases", phases)
    splitters, tanks = _names("splitters", splitters), _names("tanks", tanks)
    table = read_stream_table(
        _rows(streams), flow_unit=flow_unit, components=components, phases=phases, columns=columns
    )
    given = _names("surroundings", surroundings)
    outside = [unit for unit in given if unit not in table.idle_units]
    outside += [
        unit for unit in table.surroundings if unit not in tanks and not (given and unit in table.inferred)
    ]
    if not given:
        table.warn_of_inferred()
    if unused := [name for row in table.rows for name in row.get("phases", ()) if name not in phases]:
        message = f"The streams' `phases` are not used. List {unused[0]!r} in `phases`."
        warnings.warn(message, InputWarning, stacklevel=2)

    def build() -> Any:
        return from_streams(
            [_stream(row) for row in table.rows],
            surroundings=list(dict.fromkeys(outside)),
            tanks=tanks,
            holdups=holdups,
            process_noise=process_noise,
            dt=dt,
            exact_junctions=exact_junctions,
        )

    if not (components or phases or splitters or quantities or stream_quantities):
        return build()
    from snd_jax.plants.algebraic.components import component_balances

    formulas = {"quantities": quantities, "stream_quantities": stream_quantities}
    warn_of_grade_units(formulas, table.rows, table.as_fractions)
    with warnings.catch_warnings():
        if components or phases:  # the nominal values are then reconciled
            warnings.filterwarnings("ignore", "The nominal values do not balance")
        sheet = build()
    return component_balances(
        sheet,
        components,
        [row.get("fractions", {}) for row in table.rows],
        splitters,
        phases=phases,
        phase_flows=[row.get("phases", {}) for row in table.rows],
        quantities=quantities,
        stream_quantities=stream_quantities,
    )


def _names(key: str, given: Any) -> list[str]:
    """Names as text, since a graph's nodes may be numbers. One name may stand for a list of one."""
    if not isinstance(given, Iterable):
        raise InputError(f"`{key}` must be a list of names, not {given!r:.40}.")
    return [given] if isinstance(given, str) else [str(name) for name in given]


def _rows(streams: Any) -> Any:
    """A path or rows. A DataFrame and a graph are known by their methods, so neither library is imported."""
    if isinstance(streams, str | os.PathLike):
        return streams
    if hasattr(streams, "reset_index") and hasattr(streams, "columns"):
        has_names = any(str(header).casefold() in ("name", "stream") for header in streams.columns)
        if any(name is not None and name not in streams.columns for name in streams.index.names):
            streams = streams.reset_index()
        elif not has_names and all(isinstance(label, str) for label in streams.index):
            streams = streams.rename_axis("name").reset_index()
        return streams.to_dict("records")
    if hasattr(streams, "is_directed"):
        return _edges(streams)
    if isinstance(streams, Mapping) or not isinstance(streams, Iterable):
        raise InputError(
            "`streams` must be a list with a dict for each stream, a DataFrame, a NetworkX graph or a file "
            f"name, not a {type(streams).__name__}."
        )
    return streams


def _edges(graph: Any) -> list[dict[str, Any]]:
    """A row for each edge. Its name is its attribute `name`, or in a multigraph its key if that is text."""
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    rows = [
        ({"name": key[0]} if key and isinstance(key[0], str) else {})
        | attributes
        | {"from": str(source), "to": str(target)}
        for source, target, *key, attributes in edges
    ]
    if not graph.is_directed() and any("flow" in row for row in rows):
        raise InputError("The graph has flows but no directions. Use a DiGraph or a MultiDiGraph.")
    return rows


def _stream(row: Mapping[str, Any]) -> Stream:
    sd, prices = row.get("sd"), [row[key] for key in ("cost", "installation_cost") if key in row]
    if "percent" in row:
        # On a stream of water alone, the meter reads the water.
        flow = row.get("flow") or next(filter(None, row.get("phases", {}).values()), row.get("flow"))
        if flow is None:
            raise InputError(f"Stream {row['name']!r} has a `percent`, but no `flow`. Give that, or an `sd`.")
        sd = row["percent"] / 100 * abs(flow)
    elif "percent_of_range" in row:
        sd = row["percent_of_range"] / 100 * row["range"]
    return Stream(
        row["name"],
        row.get("from"),
        row.get("to"),
        row.get("flow"),
        variance=row.get("variance") if sd is None else sd**2,
        cost=sum(prices) if prices else None,
        installed=row.get("installed", False),
        tag=row.get("tag"),
    )
