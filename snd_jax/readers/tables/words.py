"""What cells that hold words mean: nothing, yes or no, an instrument's tag, open or closed, a list."""

import re
import unicodedata

from snd_jax.errors import InputError

BLANK = {"", "-", "--", "---", "----", "–", "—", "n/a", "n.a."}
YES = {"yes", "y", "true", "t", "1", "1.0", "x", "✓", "✔", "ja", "wahr", "oui", "vrai", "sí", "si"}
NO = {"no", "n", "false", "f", "0", "0.0", "none", "nein", "falsch", "non", "faux", "falso"}
OPEN = {"open", "opened", "normally open", "in service", "active", "running", "on", "cv"}
CLOSED = {"closed", "shut", "normally closed", "blinded", "blanked", "isolated"}

_INSTALLED = dict.fromkeys([*YES, "installed", "existing"], True)
_INSTALLED |= dict.fromkeys([*NO, "not installed", "no meter"], False)
_FLOW = {"flow", "flows", "flow rate", "total flow", "mass flow", "solids flow"}
_EVERYWHERE = {"*", "all", "any", "everywhere"}
# FT-101, 10-FIC-2001A, FT 101 or 10LAB10CF001, but not a pipe size (DN50) or a quarter (Q3-2027).
_TAG = re.compile(r"(?!DN|NPS|Q[1-4]\b)(?=.*[A-Z])(?=.*[0-9])(?:[A-Z]{1,4} (?=[0-9]))?[-\w./]{2,30}", re.I)
# A historian's tag need hold no digit, as in UTIL.STEAM_FLOW.PV, and may be a number.
_PATH = re.compile(r"\\*\w+(?:[-._:/\\]\w+)*[._:\\]\w+|[0-9]{2,}")


def name(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.split()))


def is_tag(text: str) -> bool:
    """Whether a cell holds the tag of an instrument, or the tags of several."""
    return len(text) < 100 and all(_TAG.fullmatch(part.strip()) for part in re.split(r"[,;&+]", text))


def says_installed(text: str) -> bool:
    """Whether `installed` would accept the text."""
    return text.casefold() in _INSTALLED or is_tag(text)


def installed(text: str) -> bool:
    """Whether a cell says that a meter is there, with a yes or with the meter's tag."""
    if not says_installed(text):
        raise InputError(
            f"{text[:40]!r} is neither yes nor no, nor a tag such as FT-101. Write one, or leave it empty."
        )
    return _INSTALLED.get(text.casefold(), True)


def could_be_tag(text: str) -> bool:
    """Whether a cell fits a column of tags: it names a meter, or says whether there is one."""
    return says_installed(text) or (len(text) < 100 and _PATH.fullmatch(text) is not None)


def tag(text: str) -> str | bool:
    """A meter's tag; or True or False, if the cell only says whether there is a meter."""
    return _INSTALLED.get(text.casefold(), name(text))


def checked_tag(text: str) -> str | bool:
    """`tag`, in a column that the user has not vouched for, where "planned" must not pass for a meter."""
    return tag(text) if could_be_tag(text) else installed(text)


def yes_or_no(text: str) -> bool:
    if text.casefold() not in YES | NO:
        raise InputError(f"{text[:40]!r} is neither yes nor no. Write yes or no, or leave it empty.")
    return text.casefold() in YES


def places(text: str) -> list[str]:
    """The places in a cell; none if it means everywhere."""
    parts = [] if text.casefold() in _EVERYWHERE else re.split(r"[,;|\n]", text)
    return list(dict.fromkeys(name(part) for part in parts if part.strip()))


def component(text: str) -> str | list[str]:
    """What a sensor reads: a component or a phase, or several; empty if it reads the flow."""
    # A comma with no space after it may be part of a name, as in 1,3-butadiene.
    parts = [name(part) for part in re.split(r"[;|\n]|,(?![0-9])| [+&] ", text) if part.strip()]
    names = ["flow" if part.casefold() in _FLOW else part for part in parts]
    return names if len(names) > 1 else "" if names in ([], ["flow"]) else names[0]


def periods(text: str) -> list[int]:
    parts = re.findall(r"[^\s,;|\[\]]+", text)
    if not parts or not all(re.fullmatch(r"[1-9][0-9]{0,8}(\.0)?", part) for part in parts):
        raise InputError(
            f"{text!r} is not a list of periods. Write whole numbers of steps, such as '1; 5; 30'."
        )
    return list(dict.fromkeys(int(float(part)) for part in parts))
