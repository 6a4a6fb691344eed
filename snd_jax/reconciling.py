"""`snd.reconcile`, and the work of `snd reconcile` with its files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from snd_jax.execution.devices import in_float64
from snd_jax.readers.histories.history import History
from snd_jax.readers.histories.times import period
from snd_jax.reconciliation.history.review import review
from snd_jax.reconciliation.meters import instruments
from snd_jax.reconciliation.model import metered
from snd_jax.reconciliation.rows import Reconciliation, reconcile_rows
from snd_jax.reconciliation.sources import history_of
from snd_jax.report.readings import advice
from snd_jax.report.readings.page import page
from snd_jax.report.readings.spreadsheet import reconciled_csv
from snd_jax.report.terminal import tables
from snd_jax.study.folder import write_folder
from snd_jax.study.readings.case import Case, check_significance, load_case, readings_file
from snd_jax.study.readings.estimated import estimated_config
from snd_jax.study.readings.record import record
from snd_jax.study.store import as_json

FILES = ("reconciled.csv", "report.html", "reconciliation.json", "estimated.toml")


def reconcile(
    model: Any,
    readings: Any,
    variance: Any = None,
    covariance: Any = None,
    significance: float = 0.05,
    eliminate: bool = True,
    *,
    day_first: bool | None = None,
) -> Reconciliation:
    """Reconcile each row of readings with the balances, by weighted least squares, and test it for faults.

    The values minimise (y − x)ᵀ V⁻¹ (y − x) subject to the plant's equations, which are solved anew for each
    row if they are not linear. The plant is taken to be at steady state, and the noise to be Gaussian. It
    computes in float64, and leaves JAX's setting as it was.

    Args:
        model: a steady-state plant, or a config as `run` takes it, with its installed sensors.
        readings: a mapping from each meter's tag or place to a number or a series, a DataFrame with such
            columns, or the path of a file. NaN is a missing reading.
        variance: of each meter's noise, in the order of the readings or by name; 0 is an exact reading.
            By default the model's own.
        covariance: in place of `variance`, for correlated noise.
        significance: the chance that a sound row fails the global test, and at most that it has a suspect.
        eliminate: leave out of each row, one by one, the readings that fail the measurement test.
        day_first: for a file whose dates do not show it, whether 01/02 is 1 February.

    >>> import snd_jax as snd
    >>> tee = snd.plants.balances([[1, -1, -1]], ["feed", "left", "right"])
    >>> r = reconcile(tee, {"feed": [10.3, 10.0], "left": 4.0, "right": [6.0, float("nan")]}, variance=0.04)
    >>> r.values["right"].round(6).tolist(), r.degrees_of_freedom.tolist(), r.passed.tolist()
    ([6.1, 6.0], [1, 0], [True, True])
    """
    check_significance(significance)
    if isinstance(model, str | Path | Mapping):
        case = load_case(model)
        known, readings = case.instruments, readings_file(case, readings)
    else:
        known = instruments(model)
    history = history_of(readings, known, day_first)
    noise = known.noise(history.names, variance, covariance)
    with in_float64():
        plant = metered(known.plant, [known.meters[name] for name in history.names], noise)
        weights = history.weights
        return reconcile_rows(
            plant, history.values, weights, significance, eliminate, known.flows, history.times
        )


def _how_to_design(case: Case, config: Path) -> str:
    if case.config.sensors and case.config.require:
        return f"To design with the estimated noise: snd run {config}"
    return (
        f"To design with the estimated noise, run `snd run {config}` once it says what can be bought and "
        "what is wanted. For an upgrade, reconcile the config that `snd init STREAMS --sensors CATALOGUE "
        "--precision PERCENT --of FLOWS` writes."
    )


def reconcile_history(
    case: Case, history: History, file: str, out: Path, every: str | None, significance: float
) -> dict[str, Any]:
    """What `snd reconcile` does once its input is read and JAX is set up. Returns reconciliation.json."""
    known = case.instruments
    plant = metered(
        known.plant, [known.meters[name] for name in history.names], known.noise(history.names), leaks=True
    )
    found = review(plant, history, period(every) if every else None, significance, known.flows)
    contents = record(case, found, file, every, significance)
    tables.show(advice.summary(contents))  # first, so that a full disk does not hide the answer
    texts = (
        reconciled_csv(found),
        page(contents, found),
        as_json(contents),
        estimated_config(case, contents["meters"]),
    )
    files = dict(zip(FILES, texts, strict=True))
    is_repeat = all(_holds(out / name, files[name]) for name in FILES[2:])
    write_folder(out, files, keep=() if is_repeat else FILES)
    tables.show([f"\nWrote {', '.join(FILES)} to {out}"])
    if any(meter["estimated_sd"] for meter in contents["meters"]):
        tables.show([_how_to_design(case, out / FILES[3])])
    return contents


def _holds(path: Path, text: str) -> bool:
    try:
        return path.read_bytes() == text.encode()
    except OSError:
        return False
