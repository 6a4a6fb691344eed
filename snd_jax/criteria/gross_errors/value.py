"""Accuracy, and the money that is lost to errors in the key variables, when sensors fail at random.

Source: Nguyen and Bagajewicz, AIChE J. 57, 2136 (2011). Sensors fail independently, each with a Gaussian bias
of mean zero. The measurement test sees the biases without noise, and removes the worst sensor until it
passes. Every design meets the same draws. All are +inf unless every key is estimable.
"""

from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, one_mask
from snd_jax.criteria.gross_errors.dense import whole, worst_key
from snd_jax.criteria.gross_errors.details import SIGNIFICANCE, chance
from snd_jax.criteria.gross_errors.failures import MeasurementTest, schedule
from snd_jax.criteria.gross_errors.reconciliation import KeyOptions, Reconciliation, reconciliation
from snd_jax.criteria.gross_errors.simulated import Record, Retrofit, Simulated, Simulation
from snd_jax.criteria.gross_errors.undetected import WorstAccuracy
from snd_jax.criteria.steady.graph.meters import meters_of
from snd_jax.criteria.steady.origin import on_plant
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import HostArray, on_device
from snd_jax.plants.measurement import Rows, key_arguments

SAMPLES = 4096
MOST_NUMBERS = 10**8
# The loss per unit of price, time and sd when there is no bias: half of E[max(Z, 0)].
GAMMA = 1 / (2 * np.sqrt(2 * np.pi))


class FailureOptions(KeyOptions, total=False):
    """How sensors fail and are caught. Each figure is one number, or one per candidate."""

    failure_probability: ArrayLike | None
    bias_sd: ArrayLike | None
    """The sd of a failed sensor's bias, in the units of its reading."""
    box: ArrayLike | None
    """An operator notices and repairs any bias larger than this, in the units of the reading."""
    elimination: Literal["faulty", "blind"]
    """Whether the test removes only failed sensors (the default, and optimistic) or any that it blames."""
    significance: float
    """The level of the measurement test; default 0.05."""
    samples: int
    """The number of draws; default 4096."""
    seed: int
    biases: ArrayLike | None
    """Draws of your own, `(samples, n)` and 0 for a sound sensor, instead of the probability and sd."""


class LossOptions(FailureOptions, total=False):
    """With `installed`, `explain` appraises the design as a retrofit."""

    installed: ArrayLike | None
    """The mask of the sensors that are there already, and cost nothing."""
    life: int
    """For how many windows the new sensors save money; default 1."""
    discount_rate: float
    """Per window; default 0."""


def _model(rows: Rows, variance: ArrayLike | None, options: FailureOptions, kind: type) -> Reconciliation:
    arguments: Any = key_arguments(rows, variance, options)
    model = reconciliation(arguments.pop("rows"), arguments.pop("variance"), arguments, kind.__annotations__)
    shared = {key: options.get(key) for key in KeyOptions.__annotations__}
    return on_plant(model, rows, meters_of(rows, variance, shared, independent=False))


def _critical(options: FailureOptions) -> Floats:
    return np.array(-special.ndtri(chance("significance", options.get("significance", SIGNIFICANCE)) / 2))


def _box(model: Reconciliation, options: FailureOptions) -> Floats:
    """In sds."""
    box = options.get("box")
    limit = np.inf if box is None else arrays.vector("box", box, model.size, sign="non-negative")
    return limit / model.layout.sd


def _draws(size: int, options: FailureOptions) -> list[Floats]:
    """The biases for every design, and as many fresh ones unless the caller gave them."""
    probability, spread = options.get("failure_probability"), options.get("bias_sd")
    if (given := options.get("biases")) is not None:
        if probability is not None or spread is not None:
            raise InputError("Give `biases`, or `failure_probability` and `bias_sd`, not both.")
        return [arrays.matrix("biases", given, columns=size)]
    if probability is None or spread is None:
        raise InputError("Say how sensors fail: give `failure_probability` and `bias_sd`.")
    chances = arrays.vector("failure_probability", probability, size, sign="non-negative")
    if chances.max() > 1:
        raise InputError(f"`failure_probability` is {chances.max():g}, but must lie between 0 and 1.")
    sds = arrays.vector("bias_sd", spread, size, sign="non-negative")
    shape = whole("samples", options.get("samples", SAMPLES), 2), size
    if shape[0] * size > MOST_NUMBERS:
        raise InputError(f"`samples` can be at most {MOST_NUMBERS // size} for {size} candidates.")
    streams = np.random.default_rng(whole("seed", options.get("seed", 0), 0)).spawn(2)
    return [(rng.random(shape) < chances) * rng.standard_normal(shape) * sds for rng in streams]


def _simulated(
    fields: tuple[Reconciliation, Floats, Floats, Any], options: FailureOptions, retrofit: Retrofit | None
) -> Criterion:
    model, scales, _, prices = fields
    rule = options.get("elimination", "faulty")
    if rule not in ("faulty", "blind"):
        raise InputError(f'`elimination` must be "faulty" or "blind", not {rule!r}.')
    in_sds = np.array(_draws(model.size, options)) / model.layout.sd
    draws = np.where(np.abs(in_sds) <= _box(model, options), in_sds, 0.0)
    biases = draws[0]
    full = model.layout.fit(np.ones(model.size, bool))
    test = MeasurementTest(_critical(options), rule == "blind", int(full.freedom))
    # The designs that a search must rule out have few checks, so a bias on a key's own sensor hurts most.
    influence = scales @ (np.abs(full.gains) + model.layout.reads * model.layout.sd)
    criterion = Simulated(
        *fields,
        Simulation(test, is_loss=prices is not None),
        schedule(test, biases, np.abs(biases) @ influence, len(scales)),
        np.float64(len(biases)),
        Record(HostArray.of(draws), retrofit),
    )
    return on_device(criterion, options.get("dtype"))


def accuracy(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    nominal: ArrayLike | None = None,
    worst_case: bool = False,
    **options: Unpack[FailureOptions],
) -> Criterion:
    """The largest E[sd + |bias|] of a key after elimination: in percent of `nominal`, or else in its units.

    With `worst_case` nothing is drawn, and the bias is the largest that one sensor can cause unnoticed:
    max |G_kj| min(z / √R_jj, box_j), for the test's critical value z. See `FailureOptions` for the rest.

    >>> round(float(accuracy([[1.0], [1.0]], 1.0, worst_case=True)([1, 1])), 4)
    2.093
    """
    model = _model(rows, variance, options, FailureOptions)
    fields = worst_key(model, nominal)
    if worst_case:
        return on_device(
            WorstAccuracy(*fields, _critical(options), _box(model, options)), options.get("dtype")
        )
    return _simulated(fields, options, None)


def _loss(
    model: Reconciliation, prices: ArrayLike, window: float, costs: Any, added: bool, options: LossOptions
) -> Criterion:
    keys, size, installed = len(model.layout.names), model.size, options.get("installed")
    time = float(arrays.vector("window", window, 1, sign="positive")[0])
    scales = GAMMA * time * arrays.vector("prices", prices, keys, sign="non-negative")
    present = np.zeros(size, bool) if installed is None else one_mask(installed, size)
    if costs is None and present.any():
        raise InputError("A retrofit is appraised against what the new sensors cost, so give `costs`.")
    bill = arrays.vector("costs", 0.0 if costs is None else costs, size, sign="non-negative") * ~present
    rate = arrays.vector("discount_rate", options.get("discount_rate", 0.0), 1, sign="non-negative")
    terms = time, whole("life", options.get("life", 1), 1), rate[0]
    retrofit = Retrofit(HostArray.of(bill), present, HostArray.of(terms))
    return _simulated((model, scales, np.ones(keys), bill * added), options, retrofit)


def loss(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    prices: ArrayLike,
    window: float = 1.0,
    costs: ArrayLike | None = None,
    **options: Unpack[LossOptions],
) -> Criterion:
    """The expected downside financial loss, T Σ K_k E|e_k| / 4, where e_k is the error of a key's estimate.

    The true flow is below target half of the time, and an overestimate then hides a shortfall. T is `window`,
    and K holds the `prices` of a unit of each key for a unit of time. `costs` serves only to appraise a
    retrofit. See `LossOptions` for the rest.

    >>> sound = loss([[1.0]], 1.0, prices=10.0, window=30, failure_probability=0.0, bias_sd=4.0)
    >>> round(float(sound([1])), 2)
    59.84
    """
    model = _model(rows, variance, options, LossOptions)
    return _loss(model, prices, window, costs, False, options)


def loss_plus_cost(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    prices: ArrayLike,
    costs: ArrayLike,
    window: float = 1.0,
    **options: Unpack[LossOptions],
) -> Criterion:
    """`loss` plus the `costs` of the new sensors. Its minimum is the network that is best value for money.

    >>> both = loss_plus_cost([[1.0]], 1.0, prices=10.0, costs=25.0, window=30, biases=[[0.0], [0.0]])
    >>> round(float(both([1])), 2)
    84.84
    """
    model = _model(rows, variance, options, LossOptions)
    return _loss(model, prices, window, costs, True, options)
