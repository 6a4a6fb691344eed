"""A progress bar on standard error. Where that is a log and not a terminal, a line now and then."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from snd_jax.files import Droppable
from snd_jax.report.phrases import number

LOG_SECONDS = 10.0


class Bar:
    def __init__(self, runs: int, shown: bool = True) -> None:
        stream: Any = sys.stderr and Droppable(sys.stderr)
        self._console = Console(
            file=stream, highlight=False, quiet=not shown, force_terminal=None if shown else False
        )
        self._runs, self._logged = runs, time.monotonic()
        columns = SpinnerColumn(), BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}")
        self._bar = Progress(
            *columns, console=self._console, transient=True, disable=not self._console.is_terminal
        )
        self._task = self._bar.add_task("compiling", total=runs)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def _show(self, done: float, text: str) -> None:
        self._bar.update(self._task, completed=done, description=text)
        if not self._console.is_terminal and time.monotonic() - self._logged > LOG_SECONDS:
            self._logged = time.monotonic()
            self._console.print(text)

    def finished(self, runs: int) -> None:
        if runs < self._runs:
            self._show(runs, f"{runs} of {self._runs} runs done")

    def of_run(self, run: int) -> Callable[[float | None, float, float], None]:
        """The function that a search calls with its share done, its best value and its bound."""

        def tell(done: float | None, best: float, bound: float) -> None:
            parts = [f"run {run + 1} of {self._runs}"] * (self._runs > 1) + [
                f"{done:.0%}" if done else "searching"
            ]
            parts += [
                f"{name} {number(x, 6)}" for name, x in (("best", best), ("bound", bound)) if math.isfinite(x)
            ]
            self._show(run + (done or 0), ", ".join(parts))

        return tell
