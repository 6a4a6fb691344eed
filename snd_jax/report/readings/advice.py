"""What to do about each finding, and what else the reader must know, from reconciliation.json."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from snd_jax.errors import listed
from snd_jax.report.phrases import counted, number, with_unit
from snd_jax.report.terminal.tables import Parts, table

Record = Mapping[str, Any]

MOST_SHOWN = 30  # findings


class Advice(NamedTuple):
    action: str
    what: str
    sureness: str


def moment(time: str) -> str:
    """A time in ISO 8601, as people write it."""
    day, _, rest = time.partition("T")
    return f"{day} {rest[:5]}{rest[5:8].removeprefix(':00')}{rest[8:].replace('+00:00', ' UTC')}"


def _either(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{listed(names[:-1], 8)} or {names[-1]}"


def _when(record: Record, finding: Record) -> str:
    first, last = finding["rows"]
    start, end = (
        moment(finding[key]) if finding[key] else f"row {row}"
        for key, row in (("start", first), ("end", last))
    )
    if record["readings"]["rows"] == 1:
        return ""
    if finding["ongoing"]:
        return " throughout" if first == 1 and finding["kind"] != "frozen" else f" since {start}"
    return f" in {start}" if start == end else f" from {start} to {end}"


def _odds(finding: Record) -> str:
    chance = finding["p_value"]
    odds = (
        "less than once in a million" if chance < 1e-6 else f"about once in {float(f'{1 / chance:.1g}'):,.0f}"
    )
    return f"Sound meters would show this {odds} such files."


def _size(percent: float | None, finding: Record) -> str:
    size = finding["bias"] if percent is None else percent
    amount = (
        with_unit(number(abs(size), 3), finding["unit"])
        if percent is None
        else f"{number(abs(size), 2 + (abs(size) >= 10))}%"
    )
    return f"{amount} {'high' if size > 0 else 'low'}"


def advice(record: Record, finding: Record) -> Advice:
    meters = {meter["tag"]: meter for meter in record["meters"]}
    tags, when, sure = finding["meters"], _when(record, finding), [_odds(finding)]
    names = [tag if meters[tag]["place"] in tag else f"{tag} ({meters[tag]['place']})" for tag in tags]
    is_now, units = finding["ongoing"], _either(finding["units"]) if finding.get("units") else ""
    action = f"Check {_either(names)}" if names else ""
    if finding["kind"] == "bias":
        reads = "reads" if is_now else "read"
        what = f"It {reads} {_size(finding['percent'], finding)}{when}."
        if len(tags) > 1:
            sizes = [
                f"{tag} {reads} {_size(p, finding)}"
                for tag, p in zip(tags, finding["percents"], strict=True)
                if p
            ]
            what = f"One of them is off{when}, and the balances cannot tell which" + (
                f": {_either(sizes)}." if sizes else "."
            )
            sure.append(f"The reconciled values take it to be {tags[0]}.")
        elif error := finding["percent_standard_error"]:
            sure.append(f"The size is known to ± {number(2 * error, 1)} points.")
        what += f" A leak or an unlisted stream at {units} would look the same." * bool(units)
    elif finding["kind"] == "frozen":
        value = with_unit(number(finding["value"]), finding["unit"])
        what = f"It {'has been' if is_now else 'was'} frozen at {value}{when}"
        what += f", for {finding['readings']:,} readings."
    elif finding["kind"] == "noisy":
        times, stated = finding["times_stated"], meters[tags[0]]["stated_percent"]
        what = f"Its noise {'is' if is_now else 'was'} {number(times, 2)} times the stated sd{when}"
        what += f": {number(times * stated, 2)}% in place of {number(stated, 3)}%." if stated else "."
        if len(tags) > 1:
            what = f"Together they have {number(times, 2)} times the stated noise{when}."
            what += " The balances cannot tell which is to blame."
    elif "loss" in finding:
        loss, action = finding["loss"], f"Look for a leak or an unlisted stream at {units}"
        amount = with_unit(number(abs(loss), 3), finding["unit"])
        way = "entering than leaving" if loss > 0 else "leaving than entering"
        what = f"The meters there show {amount} more {way}{when}."
        sure += [f"Otherwise check {listed(tags)}."] * bool(tags)
    else:
        action = f"Check the balances around {units or listed(names, 6)}"
        what = f"{counted(finding['failed'], 'row')} miss them by far{when}, and no steady fault explains it."
        sure.append("The model may be wrong, or a hold-up may change: try averaging with --every.")
    if "spells" in finding:
        what += f" It comes and goes, in {finding['spells']:,} spells."
    earliest, latest = finding.get("start_between", (None, None))
    if earliest != latest and finding["rows"][0] > 1:
        sure.append(f"It began between {moment(earliest)} and {moment(latest)}.")
    return Advice(action, what, " ".join(sure))


def headline(record: Record) -> str:
    findings, test = record["findings"], record["global_test"]["as_read"]
    if not test["tested"] and not findings:
        return "Nothing could be checked"
    if not findings:
        return (
            "No fault was found"
            if 2 * test["failed"] <= test["tested"]
            else "The readings do not balance, but no one meter is to blame"
        )
    over = sum(not finding["ongoing"] for finding in findings)
    return counted(len(findings), "finding") + (
        f", {over:,} of them in the past" if 0 < over < len(findings) else ", in the past" * bool(over)
    )


def extent(record: Record) -> str:
    read = record["readings"]
    span = f", from {moment(read['start'])} to {moment(read['end'])}" if read["start"] != read["end"] else ""
    means = f", each a mean over {read['every']}" if read["every"] else ""
    return f"{counted(read['rows'], 'row')} of {counted(len(record['meters']), 'meter')}{span}{means}."


def limits(record: Record) -> Iterator[str]:
    """The outcome of the global test, and what could not be checked, determined or solved."""
    before, after = (record["global_test"][key] for key in ("as_read", "without_findings"))
    if before["tested"] == 1:
        yield f"The readings {'fail' if before['failed'] else 'pass'} the global test."
    elif before["tested"]:
        cleaned = (
            f", and {after['failed'] / after['tested']:.1%} once the findings are allowed for"
            if after["tested"] and record["findings"]
            else ""
        )
        yield (
            f"{before['failed'] / before['tested']:.1%} of the rows fail the global test{cleaned}. "
            f"With sound meters {100 * record['significance']:g}% would."
        )
    if record["unchecked"]:
        yield f"No balance checks {listed(record['unchecked'])}, so a bias there cannot be seen."
    if record["unobservable"]:
        yield f"Not observable from these readings: {listed(record['unobservable'])}."
    if record["negative"]:
        flows = (f"{flow['place']} ({counted(flow['rows'], 'row')})" for flow in record["negative"])
        yield f"These flows came out negative: {listed(flows)}."
    if record["not_converged"]:
        rows = counted(record["not_converged"], "row")
        yield f"The equations could not be solved for {rows}, which reconciled.csv marks."


def meter_columns(record: Record) -> dict[str, list[str]]:
    """Measured against reconciled, and stated against estimated noise. The first two columns are text."""

    def noise(meter: Record, kind: str) -> str:
        if meter[f"{kind}_percent"] is None:
            return with_unit(number(meter[f"{kind}_sd"], 3), meter["unit"])
        return f"{number(meter[f'{kind}_percent'], 3)}%"

    meters, mean = record["meters"], "mean " * (record["readings"]["rows"] > 1)
    units = {meter["unit"] for meter in meters}
    unit = f" ({units.pop()})" if len(units) == 1 and None not in units else ""
    return {
        "meter": [meter["tag"] for meter in meters],
        "place": [meter["place"] * (meter["place"] != meter["tag"]) for meter in meters],
        f"{mean}reading{unit}": [number(meter["mean_read"]) for meter in meters],
        f"{mean}reconciled{unit}": [number(meter["mean_reconciled"]) for meter in meters],
        "stated noise": [noise(meter, "stated") for meter in meters],
        "estimated noise": [noise(meter, "estimated") for meter in meters],
        "its standard error (points)": [
            number(meter["estimated_percent_standard_error"], 1) for meter in meters
        ],
    }


def summary(record: Record) -> Parts:
    """What the command prints."""
    yield f"{record['title']}: {extent(record)}\n\n{headline(record)}."
    for place, finding in enumerate(record["findings"][:MOST_SHOWN], 1):
        action, what, sureness = advice(record, finding)
        yield f"{place:2}. {action}. {what}\n    {sureness}"
    if len(record["findings"]) > MOST_SHOWN:
        yield "    The rest are in reconciliation.json."
    columns = meter_columns(record)
    yield ""
    yield from table(columns, list(columns)[2:])
    yield "\n" + "\n".join([*limits(record), *record["notes"]])
