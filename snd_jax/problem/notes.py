"""A sentence about a result, with a code by which a program can tell what kind of sentence it is."""

from typing import Literal, Self

Code = Literal["", "input", "method", "stopped", "draws", "unproved", "cause", "ties"]
"""In order: no kind; what building the plant changed; why this method; why the search stopped; that the proof
holds for the random draws used; why no proof is claimed; why there is no design; and ties that are left out.
"""


class Note(str):
    """A string like any other, which also has a `code`."""

    code: Code

    def __new__(cls, text: str, code: Code = "") -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note


def code_of(note: str) -> Code:
    return note.code if isinstance(note, Note) else ""
