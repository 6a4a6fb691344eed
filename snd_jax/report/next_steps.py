"""What to try when a run has no design. The run's notes say why; these sentences say what to type."""

from snd_jax.report.decision import Decision
from snd_jax.report.phrases import has_design
from snd_jax.study.labels import tables

# These methods stop of their own accord, with no proof that there is no design.
HEURISTICS = ("greedy", "genetic", "nsga2", "relax", "cutsets")


def next_steps(decision: Decision) -> list[str]:
    """The most promising step comes first. There are none for a run that has a design."""
    if has_design(decision.run):
        return []
    steps = _loosen(decision) if decision.run["status"] == "infeasible" else _search_on(decision)
    semicolons = ", with `;` between the stages" * bool(decision.config.get("limits", {}).get("stages"))
    return [
        *steps,
        f"Score a design that you have in mind with `snd evaluate CONFIG --design NAMES`{semicolons}. "
        "It says which limit the design misses, and by how much.",
    ]


def _loosen(decision: Decision) -> list[str]:
    limits, required = decision.config.get("limits", {}), tables(decision.config, "require")
    keys = [f"`limits.{key}`" for key in ("stages", "budget", "count") if key in limits]
    keys += [f"`require.{number}.at_most`" for number in range(min(len(required), 4))]
    keys += [f"`limits.{key}`" for key in ("groups", "required", "together", "forbidden") if limits.get(key)]
    steps = [
        f"Loosen a limit with `--set KEY=VALUE`, or try several in a [sweep]: {', '.join(keys)}."
    ] * bool(keys)
    if limits.get("stages"):
        steps.append(
            "The objective needs a value after every stage. So the first budget must be enough to estimate "
            "all of its `of`, and the last stage must meet the requirements."
        )
    offers = ["Offer a more precise sensor type, or sensors at more places"]
    if decision.run.get("installed") and not limits.get("replace"):
        offers.append("let new sensors replace installed ones with `--set limits.replace=true`")
    offers.append(f"allow more at one place with `--set limits.per_place={limits.get('per_place', 1) + 1}`")
    return [*steps, f"{'; or '.join(offers)}."]


def _search_on(decision: Decision) -> list[str]:
    run = decision.run
    if run.get("stopped") == "interrupt":
        return ["Continue the search with the same command and `--resume`."]
    steps = []
    if run.get("stopped") == "time_limit":
        seconds = max(10 * round(run.get("seconds", 0) / 2), 60)
        steps.append(f"Give the search more time, as with `--set search.time_limit={seconds}`.")
    if run["method"] in HEURISTICS:
        steps.append(
            f"`{run['method']}` may miss a design. `--method exact` finds one, or proves that there is none."
        )
    return [*steps, "Run `snd check CONFIG`, which says what the sensors on offer cannot estimate."]
