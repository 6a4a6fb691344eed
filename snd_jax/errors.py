"""What the package raises and warns when the input, not the program, is at fault."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the place, the cause and what to try; the CLI prints it and exits 2."""


class InputWarning(UserWarning):
    """Input that is usable but probably not what was meant."""


class ProofWarning(RuntimeWarning):
    """A design was found below a bound, so the bound was false and has been withdrawn."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file, a key, a row) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence that ends a message about an unknown name: the nearest known one, or the choices."""
    choices = list(dict.fromkeys(known))
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Known: {listed(choices)}." if choices else "There are none to choose from."


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names joined for a message, cut short after `most`."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
