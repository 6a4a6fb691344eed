"""A plant as streams between units, with a mass balance at each unit."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed
from snd_jax.kernels.dense.echelon import null_space, square_root
from snd_jax.plants.base import labels, positions
from snd_jax.plants.linear import LinearPlant, balances
from snd_jax.plants.state_space import StateSpace

# A junction's hold-up is read with this share of its process noise: as good as exactly, in any units.
JUNCTION_READING = 1e-8


@dataclass(frozen=True)
class Stream:
    name: str
    source: str | None = None  # None: the surroundings
    target: str | None = None
    flow: float | None = None


@dataclass(frozen=True, eq=False)
class Flowsheet(LinearPlant):
    """Its places are the streams, then the tanks. At steady state a hold-up is an unknown of its own."""

    streams: tuple[Stream, ...]
    units: tuple[str, ...]  # those with a balance
    incidence: Floats  # units by streams: +1 entering, −1 leaving
    tanks: tuple[str, ...]
    process_noise: Any  # as given; only a dynamic model knows how many states it covers
    dt: float
    exact_junctions: bool = False

    @property
    def junctions(self) -> tuple[str, ...]:
        """The units that hold nothing."""
        return tuple(unit for unit in self.units if unit not in self.tanks)

    def dynamics(self) -> StateSpace:
        """The mass balance in time: flows are random walks, and a tank gains `dt` times its net inflow.

        A junction is a further hold-up that is known without a sensor, so its process noise is the
        imbalance that it may have in one step (Musulin et al., see docs/papers.md). With `exact_junctions`
        the flows instead wander only in ways that keep every junction balanced.
        """
        if self.process_noise is None:
            raise InputError(
                "A flowsheet in time needs `process_noise` under [plant]: the variance of each state's "
                "change in one step."
            )
        held = self.tanks + (() if self.exact_junctions else self.junctions)
        flows, places = len(self.streams), len(self.places)
        states = self.places[:flows] + held
        try:
            noise = arrays.covariance("process_noise", self.process_noise, len(states))
        except InputError as error:
            raise InputError(f"{error} Its order is {listed(states, 40)}.") from None
        transition, rows = np.eye(len(states)), np.eye(len(states))
        transition[flows:, :flows] = self.dt * self.incidence[positions("tanks", held, self.units)]
        free = None
        if self.junctions and self.exact_junctions:
            closed = self.incidence[positions("junctions", self.junctions, self.units)]
            closed = np.pad(closed, ((0, 0), (0, len(self.tanks))))
            rows, kept = null_space(closed)
            # The noise, given that it unbalances no junction.
            root = square_root(noise)
            allowed = np.linalg.qr(null_space(closed @ root.T)[0])[0].T @ root[:, kept]
            transition, noise = transition[kept] @ rows, allowed.T @ allowed
            states = tuple(states[index] for index in kept)
        elif self.junctions:
            slack = np.diag(noise)[places:]
            if not slack.all():
                raise InputError(
                    f"`process_noise` is 0 at the junction {self.junctions[int(slack.argmin())]!r}. For "
                    "balances that hold exactly, set `exact_junctions = true` and leave the junctions out."
                )
            free = rows[places:], JUNCTION_READING * slack
        return StateSpace(
            self.places, self.nominal, transition, rows[:places], noise, states, self.dt, free, self.places
        )


def flowsheet(
    streams: Sequence[Stream],
    *,
    surroundings: Sequence[str] = (),
    tanks: Sequence[str] = (),
    holdups: Any = None,
    process_noise: Any = None,
    dt: float = 1.0,
    exact_junctions: bool = False,
) -> Flowsheet:
    """Check a list of streams and build its balances. `holdups` are the tanks' nominal contents."""
    if not streams:
        raise InputError("`streams` is empty.")
    names = labels("streams", [stream.name for stream in streams], len(streams), "")
    ends = list(dict.fromkeys(end for stream in streams for end in (stream.source, stream.target) if end))
    positions("surroundings", surroundings, ends)
    units = tuple(end for end in ends if end not in surroundings)
    positions("tanks", tanks, units)
    if shared := set(tanks) & set(names):
        raise InputError(f"{listed(sorted(shared))} names both a stream and a tank. Rename one of them.")

    incidence = np.zeros((len(units), len(streams)))
    row = {unit: index for index, unit in enumerate(units)}
    for column, stream in enumerate(streams):
        if stream.source in row and stream.source == stream.target:
            raise InputError(f"Stream {stream.name!r} runs from {stream.source!r} to itself. Check its ends.")
        for end, sign in ((stream.source, -1), (stream.target, 1)):
            if end in row:
                incidence[row[end], column] = sign
    flows = np.array([np.nan if stream.flow is None else stream.flow for stream in streams])
    _refuse_dead_ends(units, incidence, flows, tanks)

    contents = (
        np.full(len(tanks), np.nan) if holdups is None else arrays.vector("holdups", holdups, len(tanks))
    )
    equations = np.pad(incidence, ((0, 0), (0, len(tanks))))
    steady = balances(equations, names + tuple(tanks), np.append(flows, contents), units=units)
    return Flowsheet(
        **vars(steady),
        streams=tuple(streams),
        units=units,
        incidence=incidence,
        tanks=tuple(tanks),
        process_noise=process_noise,
        dt=dt,
        exact_junctions=exact_junctions,
    )


def _refuse_dead_ends(units: Sequence[str], incidence: Floats, flows: Floats, tanks: Sequence[str]) -> None:
    """A unit that only gives or only takes would force its flows to zero: it is a source, a sink or a typo.

    The direction of a pipe alone says nothing, since its flow may be negative or not given.
    """
    dead = []
    for unit, signs in zip(units, incidence, strict=True):
        inflows = signs[signs != 0] * flows[signs != 0]
        one_way = bool((inflows >= 0).all() or (inflows <= 0).all()) and inflows.any()
        if unit not in tanks and (one_way or (len(inflows) == 1 and np.isnan(inflows[0]))):
            dead.append(
                (unit, "inflows" if np.nan_to_num(inflows.sum(), nan=signs.sum()) > 0 else "outflows")
            )
    if not dead:
        return
    unit, kind = dead[0]
    close = difflib.get_close_matches(unit, [other for other in units if other != unit], n=1, cutoff=0.8)
    quoted = ", ".join(f'"{name}"' for name, _ in dead[:20])
    raise InputError(
        f"Unit {unit!r} has only {kind}, so its balance would force them to zero. If it is a feed or a "
        f"product, set `surroundings = [{quoted}]` under [plant]."
        + (f" If it is a misspelling of {close[0]!r}, correct it." if close else "")
    )
