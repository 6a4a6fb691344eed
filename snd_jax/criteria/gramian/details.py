"""What `gramian` says about one design: ranks, each parameter's share, and the measure at every place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Details
from snd_jax.criteria.steady.covariance import variances_of
from snd_jax.errors import InputError
from snd_jax.kernels.dense.echelon import square_root
from snd_jax.kernels.pytree import HostArray, pytree, static
from snd_jax.plants.ode.ekf import Learning
from snd_jax.plants.ode.perturbations import ObservabilityCovariance

# An eigenvalue counts towards a rank if it is at least this share of the largest.
RANK_CUT = 1e-8
MOST_POINTS = 400
# A filter has settled once its error stays below this share of the prior's standard deviation.
SETTLED = 0.1

_TITLES = {
    "trace": "trace",
    "norm": "largest eigenvalue",
    "log_det": "log determinant",
    "min_eigenvalue": "smallest eigenvalue",
}


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    return matrix / scale / scale[:, None], scale


def relative_spectrum(matrix: Floats) -> Floats:
    """The eigenvalues as shares of the largest, with the diagonal scaled to 1 so that units do not matter."""
    eigenvalues = np.linalg.eigvalsh(_unit_diagonal(matrix)[0])
    return eigenvalues / max(eigenvalues[-1], 1.0)


def _rank(block: Floats) -> int:
    return int((relative_spectrum(block) >= RANK_CUT).sum())


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What `explain` works from. Host code."""

    source: ObservabilityCovariance
    at: Ints
    variances: Floats
    measure: str
    scaled: bool
    state_prior: float | None
    learning: Callable[[Bools], Learning] | None

    def stored(self) -> "Stored":
        source = self.source
        label, positions = source.axis or (None, None)
        numbers = source.matrices, source.linear, source.scales, positions, self.at, self.variances
        return Stored(
            tuple(None if array is None else HostArray.of(array) for array in numbers),
            (source.states, source.parameters, source.places, label, source.centring, source.label),
            (self.measure, self.scaled, self.state_prior, self.learning),
        )

    @property
    def _skip(self) -> int:
        return 0 if self.state_prior is None else self.source.states

    def blocks(self, matrices: Floats) -> Floats:
        """What each candidate adds: over the scaled states if they are unknown, and the parameters."""
        first = self.source.states - self._skip
        units = np.ones(len(self.source.scales) - first)
        if not self.scaled:
            units[self._skip :] = self.source.scales[self.source.states :]
        return matrices[self.at, first:, first:] / np.outer(units, units) / self.variances[:, None, None]

    def _with_prior(self, block: Floats) -> Floats:
        return block + (self.state_prior or 0.0) * np.diag(np.arange(len(block)) < self._skip)

    def _complement(self, block: Floats) -> Floats:
        skip = self._skip
        unit, scale = _unit_diagonal(self._with_prior(block))
        explained = unit[skip:, :skip] @ np.linalg.pinv(unit[:skip, :skip], 1e-13, True) @ unit[:skip, skip:]
        return (unit[skip:, skip:] - explained) * np.outer(scale[skip:], scale[skip:])

    def _measured(self, block: Floats) -> float:
        """The measure, or NaN for the logarithm of what is singular."""
        complement = self._complement(block)
        if self.measure == "log_det":
            regular = np.diag(complement).min() > 0 and relative_spectrum(complement)[0] > 1e-12
            return float(np.linalg.slogdet(complement)[1]) if regular else np.nan
        eigenvalues = np.maximum(np.linalg.eigvalsh(complement), 0.0)
        figures = {"trace": eigenvalues.sum(), "norm": eigenvalues[-1], "min_eigenvalue": eigenvalues[0]}
        return float(figures[self.measure])

    def details(self, mask: Bools) -> Details:
        source, skip = self.source, self._skip
        total = self.blocks(source.matrices)[mask].sum(axis=0)
        variances = variances_of(square_root(self._with_prior(total)), np.eye(len(total))[skip:])
        sds = np.sqrt(variances) * (source.scales[source.states :] if self.scaled else 1.0)
        complement = self._complement(total)
        details: Details = {
            "of": list(source.parameters),
            "variables": [
                {"name": name, "sd": float(sd), "information": float(information)}
                for name, sd, information in zip(source.parameters, sds, np.diag(complement), strict=True)
            ],
            "not_estimable": [name for name, sd in zip(source.parameters, sds, strict=True) if sd == np.inf],
            "parameter_rank": _rank(total[skip:, skip:]),
            "notes": ["`sd` is a guide: it is exact for a linear plant that is read once per unit of time."],
            "charts": [self._chart()],
        }
        if source.centring == "final":
            details["notes"] = ["With final centring only the transient counts, so `sd` is not a precision."]
        if source.linear is not None:
            linear_rank = _rank(self.blocks(source.linear)[mask].sum(axis=0)[skip:, skip:])
            details["linearised_parameter_rank"] = linear_rank
            if linear_rank < details["parameter_rank"]:
                details["notes"].append(
                    "The linearised plant has a lower rank. Finite perturbations can make parameters look "
                    "distinct that only act together, so check that each can be identified."
                )
        if source.states:
            whole = np.linalg.eigvalsh(
                np.tensordot(1 / self.variances[mask], source.matrices[self.at[mask]], 1)
            )
            details |= {"rank": int((whole > RANK_CUT * whole[-1]).sum()), "full_rank": len(whole)}
            details["notes"].append("Useful designs may lack full rank, and full rank proves nothing.")
        if self.learning is not None and mask.any():
            try:
                _add_learning(details, self.learning(mask))
            except InputError as error:
                details["notes"].append(str(error))
        return details

    def _chart(self) -> dict[str, Any]:
        """The measure of each place's most precise sensor on its own."""
        source = self.source
        order = np.lexsort((self.variances, self.at))
        places, first = np.unique(self.at[order], return_index=True)
        stride = -(-len(places) // MOST_POINTS)
        places, best = places[::stride], order[first][::stride]
        curves = {
            source.label: source.matrices,
            **({} if source.linear is None else {"linearised": source.linear}),
        }
        label, x = source.axis or ("place", np.array(source.places))
        return {
            "title": "One sensor alone, at each place",
            "x_label": label,
            "y_label": _TITLES[self.measure]
            if len(source.parameters) > 1 or self.measure == "log_det"
            else "W",
            "x": x[places].tolist(),
            "series": {
                name: [self._measured(block) for block in self.blocks(matrices)[best]]
                for name, matrices in curves.items()
            },
            "log_y": False,
        }


@pytree
class Stored:
    """`Diagnostics` in a criterion. Its numbers are leaves, so that `jit` hands back each criterion's own."""

    numbers: tuple[HostArray | None, ...]
    labels: tuple[Any, ...] = static()
    settings: tuple[Any, ...] = static()

    def restored(self) -> Diagnostics:
        numbers: list[Any] = [None if array is None else array.numbers for array in self.numbers]
        matrices, linear, scales, positions, at, variances = numbers
        states, parameters, places, label, *rest = self.labels
        axis = None if label is None else (label, positions)
        source = ObservabilityCovariance(matrices, linear, scales, states, parameters, places, axis, *rest)
        return Diagnostics(source, at.astype(np.int64), variances, *self.settings)


def _add_learning(details: Details, learning: Learning) -> None:
    stride = -(-len(learning.times) // MOST_POINTS)
    errors, spread = learning.rms_error, np.sqrt(learning.variances.mean(axis=0))
    settling = learning.settling_time(SETTLED * learning.prior_sd)
    for index, variable in enumerate(details["variables"]):
        variable["filter_error"] = float(errors[-1, index])
        variable["filter_standard_error"] = float(learning.standard_error[-1, index])
        variable["settling_time"] = float(settling[index])
        details["charts"].append(
            {
                "title": f"How fast an extended Kalman filter learns {variable['name']}",
                "x_label": "time",
                "y_label": "error",
                "x": learning.times[::stride].tolist(),
                "series": {
                    "root mean square error": errors[::stride, index].tolist(),
                    "the filter's own sd": spread[::stride, index].tolist(),
                },
                "log_y": True,
            }
        )
    details["notes"].append(
        f"The filter's figures come from {len(learning.estimates)} noise draws. It has settled when its root "
        f"mean square error stays below {SETTLED:g} times the prior's standard deviation."
    )
