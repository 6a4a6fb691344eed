"""Which links of an EPANET network never carry water."""

import re
from collections.abc import Iterator, Mapping

from snd_jax.readers.exports.epanet.sections import LINKS, Line, Pattern, Sections


def closed_links(sections: Sections, patterns: Mapping[str, Pattern]) -> list[str]:
    """The links that start closed, and that no speed pattern, control or rule opens."""
    kinds = {line.words[0]: section for section in LINKS for line in sections[section]}
    closed = dict.fromkeys(kinds, False)
    for line in sections["PIPES"]:
        status = line.keyword(7) or line.keyword(6)
        closed[line.words[0]] = status.startswith("CLOSED")
        if status.startswith("CV"):
            kinds[line.words[0]] = "check valve"
    scheduled = {}
    for line in sections["PUMPS"]:
        for at in range(3, len(line.words) - 1, 2):
            if line.keyword(at).startswith("SPEE"):
                closed[line.words[0]] = line.figure(at + 1, "pump's speed") == 0
            elif line.keyword(at).startswith("PATT"):
                scheduled[line.words[0]] = not patterns.get(line.words[at + 1], Pattern()).is_ever_on
    for line in sections["STATUS"]:
        last = len(line.words) - 1
        if last not in (1, 2):
            raise line.fault("a status is a link or two that bound a range, then OPEN, CLOSED or a setting.")
        is_setting = not line.keyword(last).startswith(("OPEN", "CLOSED", "ACTIVE"))
        for link in [line.one_of(0, kinds, "a link")] if last == 1 else _in_range(line, kinds):
            # A pipe has no setting, and only the flow closes a check valve.
            if kinds[link] != "check valve" and not (is_setting and kinds[link] == "PIPES"):
                closed[link] = _closes(line, last, kinds[link])
    # A pump's speed follows its pattern from the first step on, whatever its status was.
    closed |= scheduled
    for line, link, at in _actions(sections):
        if closed.get(link) and not _closes(line, at, kinds[link]):
            closed[link] = False
    return [link for link, is_closed in closed.items() if is_closed]


def _closes(line: Line, at: int, kind: str) -> bool:
    """Whether a status or a setting closes a link. A valve with any setting is active."""
    word = line.keyword(at)
    if word.startswith(("OPEN", "CLOSED", "ACTIVE")):
        return word.startswith("CLOSED")
    return line.figure(at, "status, if not OPEN or CLOSED,") == 0 and kind != "VALVES"


def _leading_number(name: str) -> int:
    digits = re.match(r"[0-9]{1,18}", name)
    return int(digits[0]) if digits else 0


def _in_range(line: Line, links: Mapping[str, str]) -> list[str]:
    """EPANET compares IDs by the numbers that they start with if both bounds have one, and else as text."""
    first, last = line.words[:2]
    low, high = _leading_number(first), _leading_number(last)
    if low and high:
        return [link for link in links if low <= _leading_number(link) <= high]
    return [link for link in links if first <= link <= last]


def _actions(sections: Sections) -> Iterator[tuple[Line, str, int]]:
    """Each action of a control or a rule that is not DISABLED: its line, its link and its setting's field."""
    for line in sections["CONTROLS"]:
        if len(line.words) > 2 and line.keyword(len(line.words) - 1) != "DISABLED":
            yield line, line.words[1], 2
    rules: list[list[Line]] = [[]]
    for line in sections["RULES"]:
        if line.keyword(0) == "RULE":
            rules.append([])
        rules[-1].append(line)
    for rule in (rule for rule in rules if all(line.keyword(0) != "DISABLED" for line in rule)):
        acts = False
        for line in rule:
            acts = line.keyword(0) in ("THEN", "ELSE") or (acts and line.keyword(0) == "AND")
            if acts and len(line.words) > 3:
                yield line, line.words[2], len(line.words) - 1
