"""The `snd` command. Each command parses, calls and prints, and imports what it needs only when it runs."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from snd_jax import __version__
from snd_jax.cli.check import check
from snd_jax.cli.compare import compare
from snd_jax.cli.evaluate import evaluate
from snd_jax.cli.init import init
from snd_jax.cli.reconcile import reconcile
from snd_jax.cli.run import BAD_INPUT, INTERRUPTED, run
from snd_jax.cli.selftest import selftest
from snd_jax.errors import InputError, InputWarning
from snd_jax.execution.watchdog import is_work_abandoned
from snd_jax.files import droppable_output

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _command in (run, evaluate, compare, reconcile, check, init, selftest):
    app.command()(_command)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _snd(
    version: Annotated[
        bool, typer.Option("--version", metavar="", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Which sensors to buy and where, with a proof or an honest gap. Try: snd run ammonia"""


def _say(kind: str, message: object) -> None:
    from snd_jax.report.phrases import printable

    print(f"{kind}: " + "\n  ".join(map(printable, str(message).split("\n"))), file=sys.stderr)


@contextlib.contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Importing JAX makes many objects that all stay alive, and scanning them is a tenth of a short run."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, *thresholds[1:])
    atexit.register(gc.freeze)  # which spares the collection at exit
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def main() -> None:
    """Exit with 0 if a design was found, 2 for bad input, 3 for no design, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    said, show_other = set[str](), warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *rest, **named)
        elif str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings(), _rare_garbage_collection(), droppable_output():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            app(prog_name="snd")
        except InputError as error:
            _say("error", error)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)


def command() -> None:
    """`main` as a process. It does not wait at exit for a step of a search that was abandoned."""
    try:
        main()
    except SystemExit as ending:
        if isinstance(ending.code, int) and is_work_abandoned():
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError, AttributeError):
                    stream.flush()
            os._exit(ending.code)
        raise
