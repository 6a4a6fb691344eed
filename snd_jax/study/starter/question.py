"""The question of a first config: precision against the budget, or the cheapest upgrade."""

import math
import textwrap
from collections.abc import Sequence

from snd_jax.config.model import Config
from snd_jax.errors import InputError, listed, suggest
from snd_jax.estimation.observability import Observability, observability
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant
from snd_jax.study.starter.draft import Starter, setting

SECONDS = 20  # for each run of a sweep; the first spends some of it compiling
UPGRADE_SECONDS = 60
MOST_SWEPT = 100  # streams; a larger plant starts with one budget
# The budgets of the sweep, as shares of the way from the least that works to a sensor everywhere.
STEPS = (0, 0.08, 0.18, 0.3, 0.5, 1)
EXAMPLE_PRECISION = 1.5


def ask(draft: Starter, config: Config, network: Network, precision: float | None, of: Sequence[str]) -> None:
    """Finish [limits], and write the objective, any requirement and the search."""
    plant = network.plant_of(LinearPlant, "`flowsheet`")
    flows = dict(zip(plant.places, plant.nominal.tolist(), strict=True))
    keys = _key_flows(of, flows)
    seen = observability(plant, network)
    beyond_reach = set(seen.beyond_reach)
    if lost := [name for name in keys if name in beyond_reach]:
        raise InputError(f"--of: no sensors on offer determine {listed(lost)}. Offer one there or nearby.")
    # Grades and recoveries are in other units than flows, so they count only if they are asked for.
    sheet = getattr(plant, "flowsheet", plant)
    wanted = [name for name in sheet.places if name in flows]
    reachable = [name for name in wanted if name not in beyond_reach]
    recoveries = [name for name in getattr(config.plant, "quantities", ()) if name not in beyond_reach]
    if not reachable:
        raise InputError("no sensors on offer determine any flow. Offer more, or at more places.")
    # A precision in percent needs a nominal flow.
    sized = {name: abs(flows[name]) for name in keys or reachable if abs(flows[name]) > 0}
    rows = getattr(config.plant, "streams", ())
    priced = any(row.cost is not None or row.installation_cost is not None for row in rows)
    priced = priced or any(sensor.cost is not None for sensor in config.sensors)
    if not priced:
        draft.assume("every meter costs 1, so a budget is a number of meters. A `cost` column changes that.")

    if precision is not None:
        if not sized or (keys and len(sized) < len(keys)):
            unsized = listed([name for name in keys or reachable if name not in sized], 8)
            raise InputError(f"--precision is in percent of the flow, but no flow is given for {unsized}.")
        _upgrade(
            draft, list(sized), recoveries, precision, assumed=not keys, everything=len(sized) == len(flows)
        )
        _search(draft, UPGRADE_SECONDS)
        return
    budgets = _budgets(
        draft,
        network,
        seen,
        priced,
        config.currency,
        "the flows" if len(wanted) == len(flows) else "every variable",
    )
    draft.add("", "[objective]", 'criterion = "a"  # the sum of the variances of the reconciled flows')
    if keys:
        draft.add(setting("of", keys, "the flows that matter"))
    elif lost := [name for name in wanted if name in beyond_reach]:
        draft.assume(f"these do not matter, since no sensor on offer determines them: {listed(lost, 8)}.")
        draft.add(setting("of", reachable))
    elif len(wanted) < len(flows):
        draft.add(setting("of", reachable, "the flows; a grade is named as STREAM.COMPONENT"))
    else:
        draft.suggest(setting("of", reachable[:1], "the flows that matter; default: all"))
    _offer_upgrade(draft, sorted(sized, key=lambda name: -sized[name])[:2] or reachable[:1], bool(sized))
    if recoveries and not keys:
        draft.hints.append(
            "For the cheapest way to know a recovery to half a percentage point, run `snd init` again with "
            f'--precision 0.5 --of "{recoveries[0]}"'
        )
        draft.suggest(*textwrap.wrap(draft.hints[-1], 106, break_on_hyphens=False))
    _search(draft, SECONDS)
    if len(budgets) > 1 and len(plant.places) <= MOST_SWEPT:
        draft.add("", "[sweep]  # one run for each; it takes the place of the budget above")
        draft.add(setting('"limits.budget"', budgets))


def _key_flows(of: Sequence[str], flows: dict[str, float]) -> list[str]:
    """The names in each `--of`, which is split at its commas unless it is a stream's whole name."""
    names = [part.strip() for text in of for part in ([text] if text in flows else text.split(","))]
    for name in filter(None, names):
        if name not in flows:
            raise InputError(f"--of: there is no stream {name!r}. {suggest(name, flows)}")
    return list(dict.fromkeys(filter(None, names)))


def _rounded_up(amount: float) -> float:
    """The amount to three digits, never less."""
    step = 10.0 ** (math.floor(math.log10(amount)) - 2) if amount > 0 else 1.0
    return float(f"{math.ceil(amount / step - 1e-10) * step:.3g}")


def _budgets(
    draft: Starter, network: Network, seen: Observability, priced: bool, currency: str | None, what: str
) -> list[float]:
    """Write one budget, and return those of the sweep."""
    room = max(float(network.costs @ network.fullest()) - seen.cost, 0.0)
    amounts = [seen.cost + share * room for share in STEPS]
    budgets = sorted({_rounded_up(amount) if priced else math.ceil(amount) for amount in amounts})
    least = f"{seen.cost:,.10g} {currency or ''}".rstrip()
    draft.assume(f"the budget. The least that determines {what} is {least}.")
    usual = budgets[min(2, len(budgets) - 1)]
    draft.add(setting("budget", usual, "for new sensors; or `count` for exactly so many"))
    return budgets


def _upgrade(
    draft: Starter,
    keys: list[str],
    recoveries: list[str],
    precision: float,
    *,
    assumed: bool,
    everything: bool,
) -> None:
    """Ask for the cheapest design that knows `keys` so well. A recovery is known to percentage points."""
    draft.add("", "[objective]", 'criterion = "cost"  # of the new sensors')
    heading = (
        "",
        "[[require]]  # add a table like this for each further requirement",
        'criterion = "precision"',
    )
    if others := [name for name in keys if name not in recoveries]:
        draft.add(*heading)
        if assumed:
            which = "every flow" if everything else "every flow that is given and can be determined"
            draft.assume(f"{which} has to be that precise. `of`, or --of, names the ones that matter.")
        if not (assumed and everything):
            draft.add(setting("of", others))
        comment = "standard deviation, in percent of the flow; or one for each of `of`"
        draft.add(setting("at_most", precision, comment))
    if asked := [name for name in keys if name in recoveries]:
        draft.add(*heading, setting("of", asked), "percent = false")
        draft.add(setting("at_most", precision, "standard deviation, in percentage points"))


def _offer_upgrade(draft: Starter, example: list[str], in_percent: bool) -> None:
    draft.add("")
    draft.suggest(
        'For the cheapest upgrade that is precise enough: set criterion = "cost", drop `of`, the budget and',
        "the sweep, and add",
        "[[require]]",
        'criterion = "precision"',
        setting("of", example),
        *([] if in_percent else ["percent = false"]),
        setting(
            "at_most",
            EXAMPLE_PRECISION,
            f"standard deviation, in {'percent' if in_percent else 'the unit'} of the flow",
        ),
    )
    if in_percent:
        flags = f'--precision {EXAMPLE_PRECISION} --of "{",".join(example)}"'
        draft.suggest(f"Or run `snd init` again with {flags}, which writes that config.")
        draft.hints.append(
            "This config weighs precision against the budget. For the cheapest upgrade that makes the flows "
            f"you name precise enough, run `snd init` again with, say, {flags}"
        )


def _search(draft: Starter, seconds: int) -> None:
    comment = "seconds for each run; the report says whether the answer is proved"
    draft.add("", "[search]", setting("time_limit", seconds, comment))
