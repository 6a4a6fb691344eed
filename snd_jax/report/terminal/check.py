"""What `snd check` prints: the input as it was understood, what is observable, and the size of the search."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from rich.console import RenderableType
from rich.padding import Padding
from rich.text import Text

from snd_jax.config.model import Config
from snd_jax.errors import listed
from snd_jax.plants.candidates import Candidate
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.plants.linear import LinearPlant
from snd_jax.report.decision import group_limit
from snd_jax.report.phrases import counted, money, number, printable, setting, shown, with_unit
from snd_jax.report.terminal.tables import table
from snd_jax.study.cases import Study
from snd_jax.study.labels import unit_of, with_labels
from snd_jax.study.survey import Survey

MOST_ROWS = 60
MOST_NAMES = 20


def check_output(
    study: Study, survey: Survey, notes: Sequence[str], everything: bool = False
) -> Iterator[RenderableType]:
    """The output, with `notes` on how the plant was built. Long lists are cut short unless `everything`."""
    rows, names = (10**9, 10**9) if everything else (MOST_ROWS, MOST_NAMES)
    yield Text(printable(survey.config.title or study.name), "bold")
    resolved = survey.config.resolved()
    notes = [*survey.config.notes, *notes]
    sections = {
        "Notes on the input": iter(notes),
        "Plant": _plant(survey, rows, names),
        "Sensors": _sensors(survey, rows, names),
        "Question": _question(study, survey.config, resolved),
        "Observability": _observability(survey, names),
        "Search": _search(survey),
    }
    for title, parts in list(sections.items())[not notes :]:
        yield Text(f"\n{title}", "bold")
        for part in parts:
            yield Padding(
                Text(printable(with_labels(part, resolved))) if isinstance(part, str) else part,
                (0, 0, 0, 2),
                expand=False,
            )


def _span(values: Iterable[float], digits: int = 4) -> str:
    figures = list(values)
    ends = (min(figures), max(figures)) if figures else ()
    return "–".join(dict.fromkeys(number(end, digits) for end in ends))


def _plant(survey: Survey, rows: int, names: int) -> Iterator[RenderableType]:
    plant, given = survey.network.plant, survey.config.plant
    columns: dict[str, list[str]] = {"place": list(plant.places)}
    if isinstance(sheet := getattr(plant, "flowsheet", plant), Flowsheet):
        free = counted(len(sheet.primaries) - len(sheet.tanks), "independent flow")
        streams, units = counted(len(sheet.streams), "stream"), counted(len(sheet.units), "unit")
        yield f"A flowsheet: {streams}, {units}, {free}."
        if flow_unit := getattr(given, "flow_unit", None):
            yield f"Flows and their standard deviations are in {flow_unit}."
        for label, group in (
            ("Units with a balance", sheet.units),
            ("Surroundings", getattr(given, "surroundings", ())),
            ("Tanks", sheet.tanks),
            ("Components", getattr(plant, "components", ())),
            ("Phases", getattr(plant, "phases", ())),
        ):
            if group:
                yield f"{label}: {listed(group, names)}"
        meter_place = getattr(plant, "meter_place", str)
        for heading, end in (("from", "source"), ("to", "target")):
            ends = {meter_place(stream.name): getattr(stream, end) or "(outside)" for stream in sheet.streams}
            columns[heading] = [ends.get(place, "") for place in plant.places]
    else:
        states = getattr(plant, "states", ())
        sizes = [counted(len(plant.places), "place")]
        sizes += [counted(len(plant.primaries), "unknown")] if isinstance(plant, LinearPlant) else []
        sizes += [f"{counted(len(states), 'state')} ({listed(states, names)})"] if states else []
        yield f"Kind `{given.kind}`: {', '.join(sizes)}."
    offered = defaultdict[str, list[Candidate]](list)
    for candidate, on_offer in zip(survey.network.candidates, survey.network.purchasable, strict=True):
        if on_offer or candidate.installed:
            for reading in candidate.bundle or [candidate]:
                offered[reading.place].append(replace(candidate, variance=reading.variance))
    barred = {candidate.place for candidate in survey.network.candidates if candidate.forbidden}
    groups = [offered[place] for place in plant.places[:rows]]
    columns["nominal"] = ["" if np.isnan(value) else number(value, 7) for value in plant.nominal[:rows]]
    columns["sd"] = [_span((candidate.variance**0.5 for candidate in group), 3) for group in groups]
    columns["cost"] = [
        _span((candidate.cost for candidate in group if not candidate.installed), 9)
        or ("installed" if group else "forbidden" if place in barred else "no sensor")
        for place, group in zip(plant.places, groups, strict=False)
    ]
    for title in ("nominal", "sd", "cost"):  # the rows that are not shown are only counted
        columns[title] += [""] * (len(plant.places) - len(groups))
    yield from table(columns, ("nominal", "sd", "cost"), rows)


def _sensors(survey: Survey, rows: int, names: int) -> Iterator[RenderableType]:
    network = survey.network
    types = defaultdict[str, list[Candidate]](list)
    for index in np.flatnonzero(network.purchasable):
        types[network.candidates[index].sensor].append(network.candidates[index])
    candidates = counted(sum(map(len, types.values())), "candidate")
    yield f"{candidates} can be bought, at most {network.per_place} at a place."
    if currency := survey.config.currency:
        yield f"Prices are in {currency}."
    nominal = dict(zip(network.plant.places, np.abs(network.plant.nominal).tolist(), strict=True))
    groups = list(types.values())
    if groups:
        columns = {
            "sensor": list(types),
            "places": [str(len({candidate.place for candidate in group})) for group in groups],
            "sd": [_span((candidate.variance**0.5 for candidate in group), 3) for group in groups],
            "sd, %": [
                _span(
                    (
                        100 * candidate.variance**0.5 / nominal[candidate.place]
                        for candidate in group
                        if nominal[candidate.place] > 0
                    ),
                    3,
                )
                for group in groups
            ],
            "cost": [_span((candidate.cost for candidate in group), 9) for group in groups],
            "periods": [
                _span(candidate.period for candidate in group if candidate.period) for group in groups
            ],
            "noise": [
                "not Gaussian" * any(candidate.noise is not None for candidate in group) for group in groups
            ],
        }
        yield from table(columns, ("places", "sd", "sd, %", "cost", "periods"), rows)
    if network.covariance is not None:
        yield "Some of the noise is correlated."
    installed, barred = (
        dict.fromkeys(map(network.label, np.flatnonzero(mask).tolist()))
        for mask in (network.installed, network.forbidden)
    )
    # A second copy of an installed meter that is not for sale is barred, but the user did not forbid it.
    for label, group in (
        ("Installed", list(installed)),
        ("Forbidden", [name for name in barred if name not in installed]),
    ):
        if group:
            yield f"{label}: {listed(group, names)}"


def _keys(criterion: Any) -> str:
    given = criterion.model_dump(exclude_unset=True, exclude_none=True, exclude={"criterion", "at_most"})
    keys = "; ".join(f"{key} = {setting(value)}" for key, value in given.items())
    return f"`{criterion.criterion}`" + (f" ({keys})" if keys else "")


def _limits(config: Config) -> Iterator[str]:
    """The limits on where sensors go, and the scenarios."""
    limits = config.limits
    if limits.required:
        yield f"Buy a sensor at {listed(limits.required)}."
    for places in limits.together:
        yield f"Measure all of {listed(places)}, or none."
    for group in limits.groups:
        yield f"Keep to {group_limit(group.model_dump(exclude_none=True), config.currency)}."
    if limits.per_step:
        yield f"Take at most {counted(limits.per_step, 'new reading')} at a time."
    if limits.replace:
        yield "A new sensor may replace an installed one."
    if config.scenarios:
        yield f"One design serves these scenarios: {listed(scenario.name for scenario in config.scenarios)}."


def _question(study: Study, config: Config, resolved: dict[str, Any]) -> Iterator[str]:
    objectives = " and ".join(map(_keys, config.objective))
    yield (
        f"Minimise {objectives}." if len(config.objective) == 1 else f"Find the Pareto front of {objectives}."
    )
    for required in config.require:
        unit = unit_of(required.model_dump(exclude_none=True), resolved)
        limit = (
            listed(map(shown, required.at_most))
            if isinstance(required.at_most, list)
            else shown(required.at_most)
        )
        yield f"Keep {_keys(required)} at most {with_unit(limit, unit)}."
    if config.limits.count is not None and "limits.count" not in study.swept:
        yield f"Buy exactly {counted(config.limits.count, 'sensor')}."
    if config.limits.budget is not None and "limits.budget" not in study.swept:
        yield f"Spend at most {money(config.limits.budget, resolved.get('currency'))}."
    yield from _limits(config)
    for key, values in study.sweep.items():
        yield f"Sweep {key} over {'; '.join(map(setting, values[:12]))}{'; ...' * (len(values) > 12)}."


def _observability(survey: Survey, names: int) -> Iterator[str]:
    seen, network = survey.observability, survey.network
    if seen is not None:
        yield (
            "At steady state, with the installed sensors:"
            if network.installed.any()
            else "No sensor is installed."
        )
        for label, group in (
            ("Measured and redundant", seen.redundant),
            ("Measured, not redundant", seen.measured),
            ("Observable through the others", seen.observable),
            ("Not observable", seen.unobservable if network.installed.any() else []),
            ("Not observable with any sensors on offer", seen.beyond_reach),
        ):
            if group:
                yield f"{label} ({len(group):,}): {listed(group, names)}"
        if seen.additions:
            price = money(seen.cost, survey.config.currency)
            labels = [network.label(index) for index in seen.additions]
            which = "The cheapest additions" if seen.is_cheapest else "Additions"
            yield (
                f"{which} that make {'all the others' if seen.beyond_reach else 'everything'} "
                f"observable are {counted(len(seen.additions), 'sensor')} at a cost of {price}: "
                f"{listed(labels, names)}"
            )
        elif not seen.unobservable:
            yield "Everything is observable already."
    yield from survey.findings or ([] if seen else ["These criteria do not say what is observable."])


def _search(survey: Survey) -> Iterator[str]:
    sizes = dict.fromkeys(
        "more than 1e300" if size >= 1e300 else number(size, 12 if size < 1e12 else 2)
        for size in survey.designs
    )
    designs = f"{' to '.join(sizes)} design{'s' * (survey.designs != (1, 1))} within the limits"
    if survey.runs == 1:
        yield f"One run, with {designs}."
        yield survey.method
    else:
        sample = f" (from {survey.checked} of them)" if survey.checked < survey.runs else ""
        yield f"{survey.runs:,} runs, each with {designs}{sample}."
        yield f"For the largest: {survey.method}"
    yield from survey.plan
    yield from survey.slips
