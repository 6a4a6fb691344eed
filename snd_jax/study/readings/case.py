"""A config as the plant and the meters whose readings are to be reconciled. This loads no JAX."""

import dataclasses
import numbers
import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from snd_jax.config.build import Builder
from snd_jax.config.model import Config
from snd_jax.errors import InputError, located
from snd_jax.plants.candidates import Network
from snd_jax.reconciliation.meters import Instruments, instruments
from snd_jax.study.cases import Source, Study, bundled, load_study


class Case(NamedTuple):
    study: Study
    config: Config
    network: Network | None  # None if the config has no sensors
    instruments: Instruments


def load_case(source: Source, settings: Mapping[str, Any] | None = None) -> Case:
    """The config needs no objective. Its scenarios and its sweep are left out."""
    study = load_study(source, settings)
    if not any(key.partition(".")[0] == "objective" for key in [*study.data, *study.sweep]):
        study = dataclasses.replace(study, data=study.data | {"objective": {"criterion": "a"}})
    with warnings.catch_warnings():
        # A tag means an installed meter here by definition, and prices play no part.
        warnings.filterwarnings("ignore", r".*is taken to mean that a meter is installed|.*`cost`")
        config, network = study.config(study.base_point()), None
        with located(study.source):
            try:
                network = Builder().network(config)
            except InputError as error:
                if not str(error).startswith("No sensor is on offer"):
                    raise
            plant = network.plant if network else config.plant.build()
            return Case(
                study, config, network, instruments(plant, network, getattr(config.plant, "flow_unit", None))
            )


def readings_file(case: Case, readings: Any) -> Any:
    """The readings as given. For a bundled case, a file that is not there may be one that comes with it."""
    if isinstance(readings, str) and case.study.path in bundled().values() and not os.path.exists(readings):
        return beside if (beside := case.study.path.parent / readings).is_file() else readings
    return readings


def check_significance(significance: Any) -> None:
    if not isinstance(significance, numbers.Real) or not 0 < float(significance) < 1:
        raise InputError(f"`significance` is {significance!r}, but must lie between 0 and 1, such as 0.05.")
