"""Quantities that are worked out from a plant's variables, such as a recovery or a percentage of solids."""

import graphlib
import math
from collections import ChainMap, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from snd_jax.errors import InputError, listed, located
from snd_jax.plants.formulas.batched import traced
from snd_jax.plants.formulas.formula import NO_LIMIT, NO_VALUE, Formula, NoDerivative
from snd_jax.plants.formulas.parser import MOST_CHARACTERS_IN_ALL, Scope

MOST_QUANTITIES = 5000  # counting one for each stream that a stream quantity is on


@dataclass(frozen=True)
class Streams:
    """What a flowsheet adds to the names that its quantities can use."""

    names: Sequence[str] = ()
    properties: Sequence[str] = ()  # `flow`, and the components and phases; each is `stream.property` too
    quantities: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Quantities:
    """Formulas in some inputs and in each other. The inputs are numbered first, and then the quantities."""

    names: tuple[str, ...]
    formulas: tuple[Formula, ...]
    values: tuple[float, ...]  # at the nominal point; NaN for a linear one whose inputs have none
    gradients: tuple[dict[int, float], ...]
    generations: tuple[tuple[int, ...], ...]  # each uses only the inputs and the generations before it
    constants: dict[str, float]  # the stream quantities that cannot vary, or are NaN where not defined

    def traced(self, inputs: Any) -> Any:
        """The quantities in JAX: `(..., inputs)` to `(..., quantities)`."""
        import jax.numpy as jnp

        start = inputs.shape[-1]
        known = jnp.concatenate([inputs, jnp.zeros((*inputs.shape[:-1], len(self.names)), inputs.dtype)], -1)
        for generation in self.generations:
            values = traced([self.formulas[number] for number in generation], known)
            known = known.at[..., start + jnp.array(generation)].set(values)
        return known[..., start:]


class _Definition(NamedTuple):
    name: str
    key: str  # where it is written
    stream: str | None
    formula: Formula


def checked_texts(key: str, texts: Any) -> Mapping[str, str]:
    """The table of quantities under `key`, which may be None."""
    if texts is None:
        return {}
    if not isinstance(texts, Mapping) or not all(isinstance(name, str) and name for name in texts):
        raise InputError(f'`{key}` must map each name to its formula, such as {{"ratio": "a / b"}}.')
    for name, text in texts.items():
        if not isinstance(text, str):
            raise InputError(f'{key}.{name[:40]}: must be a formula as text, such as "a / b".')
    return texts


def define(
    texts: Mapping[str, str],
    inputs: Sequence[str],
    nominal: Sequence[float],
    constants: Mapping[str, float],
    streams: Streams,
) -> Quantities:
    """Parse the quantities, put them in order, and evaluate them at the `nominal` values of the `inputs`."""
    definitions, start = _parsed(texts, inputs, constants, streams), len(inputs)
    point = [*nominal, *[math.nan] * len(definitions)]
    sizes, names = list(map(abs, point)), [*inputs, *(definition.name for definition in definitions)]
    fixed: dict[int, float] = {}
    found: dict[int, tuple[Formula, dict[int, float]]] = {}
    by_inputs: dict[int, dict[int, float]] = {}
    depth = defaultdict[int, int](int)
    for at in _in_order(definitions, start):
        definition = definitions[at - start]
        where = definition.key + f" on stream {definition.stream!r}" * (definition.stream is not None)
        undefined = [names[used] for used in definition.formula.variables if math.isnan(fixed.get(used, 0))]
        if undefined and definition.stream is None:
            raise InputError(f"{where}: it uses {undefined[0]!r}, which is not defined on that stream.")
        formula = definition.formula.substituted({}, fixed)
        try:
            value, gradient = (math.nan, {}) if undefined else _evaluated(formula, point, sizes, names)
        except InputError as cause:
            if definition.stream is None or str(cause) not in (NO_VALUE, NO_LIMIT):
                raise InputError(f"{where}: it {cause}") from None
            value, gradient = math.nan, {}
        by_inputs[at] = _chained(gradient, by_inputs)
        if definition.stream is not None and not by_inputs[at]:
            fixed[at] = value
            continue
        found[at], point[at] = (formula, gradient), value
        sizes[at] = max([abs(value), *(abs(slope) * sizes[used] for used, slope in gradient.items())])
        depth[at] = 1 + max((depth[used] for used in formula.variables), default=0)

    kept = sorted(found)
    on_a_stream = {definitions[at - start].key for at in kept}
    for name in streams.quantities:
        if f"stream_quantities.{name}" not in on_a_stream:
            raise InputError(f"stream_quantities.{name}: on every stream it is constant or not defined.")
    numbers, generations = {at: start + number for number, at in enumerate(kept)}, defaultdict(list)
    for number, at in enumerate(kept):
        generations[depth[at]].append(number)
    return Quantities(
        tuple(names[at] for at in kept),
        tuple(found[at][0].substituted(numbers, {}) for at in kept),
        tuple(point[at] for at in kept),
        tuple({numbers.get(used, used): slope for used, slope in found[at][1].items()} for at in kept),
        tuple(tuple(generations[level]) for level in sorted(generations)),
        {names[at]: value for at, value in fixed.items()},
    )


def _chained(gradient: Mapping[int, float], by_inputs: Mapping[int, dict[int, float]]) -> dict[int, float]:
    """The derivatives by the inputs that are not 0, given those of the quantities that it uses."""
    sums, terms = defaultdict[int, float](float), defaultdict[int, float](float)
    for used, slope in gradient.items():
        for at, inner in by_inputs.get(used, {used: 1.0}).items():
            sums[at] += slope * inner
            terms[at] += abs(slope * inner)
    return {at: total for at, total in sums.items() if not abs(total) <= 1e-14 * terms[at]}


def _evaluated(
    formula: Formula, point: Sequence[float], sizes: Sequence[float], names: Sequence[str]
) -> tuple[float, dict[int, float]]:
    """The value and the gradient. A linear formula has a gradient even where there is no nominal value."""
    if not (missing := [names[at] for at in formula.variables if math.isnan(point[at])]):
        return formula.evaluate(point, sizes)
    if not formula.is_linear:
        raise NoDerivative(
            f"is not linear, so it needs the nominal value of {listed(missing, 6)}. Give that as `flow`, "
            "`holdups` or `nominal`."
        )
    ones: Any = dict.fromkeys(formula.variables, 1.0)
    return math.nan, formula.evaluate(ones)[1]


def _parsed(
    texts: Mapping[str, str], inputs: Sequence[str], constants: Mapping[str, float], streams: Streams
) -> list[_Definition]:
    """Each stream quantity on every stream, and then the plant's own quantities."""
    count = len(texts) + len(streams.names) * len(streams.quantities)
    characters = sum(map(len, texts.values())) + len(streams.names) * sum(
        map(len, streams.quantities.values())
    )
    if count > MOST_QUANTITIES:
        raise InputError(
            f"There are {count:,} `quantities`, counting a stream quantity once for each stream, and the "
            f"limit is {MOST_QUANTITIES:,}. Leave out those that are neither read nor asked about."
        )
    numbers = {name: number for number, name in reversed(list(enumerate(inputs)))}
    keys = [
        (f"{stream}.{name}", f"stream_quantities.{name}")
        for name in streams.quantities
        for stream in streams.names
    ]
    keys += [(name, f"quantities.{name}") for name in texts]
    for number, (name, key) in enumerate(keys, len(inputs)):
        _require_new(key, name, numbers, constants)
        numbers[name] = number
    for name in streams.quantities:
        _require_new(f"stream_quantities.{name}", name, streams.properties)
    known = dict(constants)
    for stream in streams.names:  # `feed.flow` is another name for `feed`
        if stream in numbers:
            numbers.setdefault(f"{stream}.flow", numbers[stream])
        else:
            known[f"{stream}.flow"] = 0.0

    # A stream quantity is parsed once, with negative numbers for the names that each stream fills in.
    local = {name: -1 - number for number, name in enumerate([*streams.properties, *streams.quantities])}
    scope = Scope(ChainMap(local, numbers), known, "is not a flow, a phase, a component or a quantity")
    templates = {
        name: _formula(scope, f"stream_quantities.{name}", text) for name, text in streams.quantities.items()
    }
    scope = Scope(numbers, known, "is not a variable, a place or a quantity of the plant")
    if characters > MOST_CHARACTERS_IN_ALL:
        written = [
            (len(text) * len(streams.names), f"stream_quantities.{name}")
            for name, text in streams.quantities.items()
        ]
        longest = max(written + [(len(text), f"quantities.{name}") for name, text in texts.items()])[1]
        raise InputError(
            f"{longest}: with it the quantities have {characters:,} characters, counting a stream quantity "
            f"once for each stream, and the limit is {MOST_CHARACTERS_IN_ALL:,}."
        )
    definitions = []
    for name, template in templates.items():
        for stream in streams.names:
            places = {slot: f"{stream}.{own}" for own, slot in local.items() if slot in template.variables}
            formula = template.substituted(
                {slot: numbers[place] for slot, place in places.items() if place in numbers},
                {slot: known[place] for slot, place in places.items() if place not in numbers},
            )
            definitions.append(_Definition(f"{stream}.{name}", f"stream_quantities.{name}", stream, formula))
    for name, text in texts.items():
        key = f"quantities.{name}"
        definitions.append(_Definition(name, key, None, _formula(scope, key, text)))
    return definitions


def _require_new(key: str, name: str, *taken: Collection[str]) -> None:
    if any(name in names for names in taken):
        raise InputError(f"{key}: the plant already has something named {name!r}. Rename the quantity.")


def _formula(scope: Scope, key: str, text: str) -> Formula:
    with located(key):
        formula = scope.expression(text)
        if not formula.variables and not any(name in text for name in scope.constants):
            raise InputError("it has no variable in it. A name that is a number goes in backticks: `101`.")
    return formula


def _in_order(definitions: Sequence[_Definition], start: int) -> list[int]:
    """The numbers of the quantities, each after those that it uses."""
    uses = {
        at: [used for used in definition.formula.variables if used >= start]
        for at, definition in enumerate(definitions, start)
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = [definitions[at - start] for at in reversed(error.args[1])]
        path = [definition.name for definition in cycle]
        shown = " uses ".join(path if len(path) < 9 else [*path[:4], "...", *path[-3:]])
        raise InputError(f"{cycle[0].key}: it is circular: {shown}. Write it in the variables.") from None
