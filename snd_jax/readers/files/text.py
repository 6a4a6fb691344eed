"""From a path to text: the size limit, the encoding and the line ends."""

import codecs
import re
import warnings
from pathlib import Path

from snd_jax.errors import InputError, InputWarning, located, suggest
from snd_jax.readers.files.code_pages import code_page

MAX_TEXT_BYTES = 128 * 2**20
ZIP = b"PK\x03\x04"
OLD_OFFICE = b"\xd0\xcf\x11\xe0"

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def first_bytes(path: Path, limit: int, instead: str) -> bytes:
    """The start of a file, once it is known to be readable and at most `limit` bytes long."""
    try:
        if path.is_dir():
            raise InputError("this is a folder. Name a file in it.")
        if not path.is_file():
            beside = sorted(other.name for other in path.parent.glob("*") if other.is_file())
            raise InputError(f"no such file. {suggest(path.name, beside) if beside else 'Check the path.'}")
        size = path.stat().st_size
        if size > limit:
            raise InputError(
                f"the file has {size / 2**20:.0f} MiB; the limit is {limit >> 20} MiB. {instead}"
            )
        with path.open("rb") as file:
            return file.read(128)
    except OSError as error:
        raise InputError(
            f"cannot be read ({error.strerror}). Check its permissions, and close any program that locks it."
        ) from None


def read_text(path: Path) -> str:
    """The text of a file, with "\\n" for line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised for certain. A legacy code page can only be inferred, so it comes
    with an `InputWarning` that shows a word as it was read.
    """
    with located(path):
        return decoded(Path(path))


def decoded(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """`read_text` for callers that name the file in errors themselves."""
    start = first_bytes(path, limit, "Keep large matrices in .npy, .npz or .mat files.")
    if start.startswith((ZIP, OLD_OFFICE)):
        raise InputError("this is a workbook or an archive, not text. Save it as plain text in UTF-8.")
    data = path.read_bytes()
    encoding = _unicode_form(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _mostly_utf8(data):
            encoding = encoding or "utf-8"
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"line {line} is not valid {encoding.upper()}. Save it again as UTF-8."
            ) from None
        text = _legacy(data, path)
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is a binary file, not text. Save it as plain text in UTF-8.")
    # "\r\r\n" is what a CSV writer leaves on Windows when it translates line ends twice.
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _mostly_utf8(data: bytes) -> bool:
    """Whether bytes that fail as UTF-8 are UTF-8 with a stray byte, rather than a code page."""
    text = data[: 2**20].decode("utf-8", "replace")
    stray = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - stray >= 2 * stray


def _legacy(data: bytes, path: Path) -> str:
    encoding = None if b"\x00" in data else code_page(data)
    if encoding is None:
        raise InputError('the encoding is not recognised. Save it as UTF-8 (in Excel: "CSV UTF-8").')
    text = data.decode(encoding, "replace")
    if found := re.search(r"[^\x00-\x7f]\w{0,20}", text):
        line = text.count("\n", 0, found.start()) + 1
        word = re.split(r"\W", text[max(found.start() - 20, 0) : found.start()])[-1] + found[0]
        warnings.warn(
            f"{path}: not UTF-8, so read in code page {encoding}, where line {line} has {word!r}. "
            'If that is wrong, save it as UTF-8 (in Excel: "CSV UTF-8").',
            InputWarning,
            stacklevel=2,
        )
    return text
