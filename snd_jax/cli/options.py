"""The arguments that several commands take."""

from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from snd_jax.config.build import Builder
    from snd_jax.study.cases import Study


class Device(StrEnum):
    cpu = "cpu"
    gpu = "gpu"


ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A TOML file, a bundled case's name, or a result.json.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as limits.count=4. Repeatable."),
]
AllowCodeOption = Annotated[
    bool, typer.Option("--allow-code", metavar="", help="Let the config run a Python file.")
]
DeviceOption = Annotated[Device | None, typer.Option(help="Default: the best that is present.")]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/<config name>.")]


def open_study(config: str, settings: list[str] | None, allow_code: bool) -> "Study":
    from snd_jax.study.cases import load_study, parse_setting

    return load_study(config, dict(map(parse_setting, settings or [])), allow_code=allow_code)


def prepare(
    study: "Study", points: list[dict[str, Any]], device: Device | None, designs: Sequence[str] = ()
) -> "Builder":
    """Check every point's config, and the designs, so that errors come at once, and only then start JAX."""
    from snd_jax.report.terminal.waiting import waiting
    from snd_jax.study.cases import checked_builder

    with waiting("Reading and checking the plant"):
        builder = checked_builder(study, points, designs)

    from snd_jax.execution.devices import keep_compiled_programs, select_device

    select_device(device and device.value)
    keep_compiled_programs()
    return builder
