"""result.json: strict JSON that carries its format version."""

import json
import math
from pathlib import Path
from typing import Any

from snd_jax.errors import InputError
from snd_jax.files import write_atomically
from snd_jax.study.labels import labelled_result

FORMAT = 3

_encode = json.JSONEncoder(allow_nan=False, ensure_ascii=False).encode


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for what is not finite."""
    if value is None or type(value) in (str, int, bool):
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _layout(value: Any, indent: str = "") -> str:
    """JSON with one line per row of numbers or small record, so that matrices and designs stay readable."""
    items = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if not any(isinstance(item, dict | list) and item for item in items):
        return _encode(value)
    inner = indent + " "
    lines = [_layout(item, inner) for item in items]
    if isinstance(value, dict):
        lines = [f"{_layout(key)}: {line}" for key, line in zip(value, lines, strict=True)]
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"


def as_json(value: Any) -> str:
    """Strict JSON text."""
    return _layout(plain(value)) + "\n"


def save_json(path: Path, value: Any) -> None:
    write_atomically(path, as_json(value).encode())


def load_result(path: str | Path) -> dict[str, Any]:
    """Read a result.json, or the one in a results folder, as a dict. docs/results.md lists its keys.

    A file of an older format is converted to the current one in memory, and is not changed on disk.
    """
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        result = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: not valid JSON, or cut short: {error}.") from None
    shape = {"format": int, "config": dict, "runs": list}
    if isinstance(result, dict) and isinstance(result.get("format"), int) and result["format"] > FORMAT:
        raise InputError(
            f"{file}: format {result['format']} is newer than this release reads. Upgrade snd_jax."
        )
    if not isinstance(result, dict) or not all(
        isinstance(result.get(key), kind) for key, kind in shape.items()
    ):
        raise InputError(f"{file}: not a result of snd_jax, which has `format`, `config` and `runs`.")
    try:
        # Format 3 adds keys to format 2, such as each run's `plan`, and changes none.
        return (_from_format_1(result) if result["format"] < 2 else result) | {"format": FORMAT}
    except (AttributeError, LookupError, TypeError, ArithmeticError, InputError):
        raise InputError(f"{file}: the result is damaged: its `runs` do not match its `config`.") from None


def _from_format_1(result: dict[str, Any]) -> dict[str, Any]:
    """Add the units and the requirements' labels. Every stored figure is kept as it is.

    Format 1 has figures from before the purchase for one criterion only, the first that is not a price.
    """
    result = labelled_result(result)
    for run in result["runs"]:
        if "before" in run and all(name.partition(".")[0] in ("cost", "count") for name in run["objectives"]):
            first = next((row for row in run["requirements"] if row["details"]), None)
            if first is not None:
                first["before"] = run["before"]
    return result
