"""`information_gain`: minus the expected divergence from the prior to the posterior, by nested Monte Carlo.

The same draws from the prior serve as the outer and the inner sample. With each outer draw among its own
inner ones, the estimate is too low on average (prior contrastive estimation: Foster et al., 2020). Without
it, it is too high (Ryan, 2003). The criterion is the first, and the difference bounds its bias.
"""

import json
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.criteria.information.nested import gains
from snd_jax.criteria.steady.builders import d_optimal
from snd_jax.criteria.steady.graph.meters import packed_text
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree
from snd_jax.plants.seeded.draws import Draws

LEAST_DRAWS = 16
MOST_NUMBERS = 2**27  # draws × candidates
# Past this spread of the predictions, in sds of the noise, adding the noise to them loses its digits.
MOST_SPREAD = 1e7
# The surrogate keeps the principal components with at least this variance, in units of the noise's.
LEAST_COMPONENT, MOST_COMPONENTS = 1e-3, 24
# The gains of the outer draws are held for this many numbers at once.
HELD = 2**22
_NOISE = 5  # the purpose of the draws


@pytree
class InformationGain(Criterion):
    predictions: Float[Leaf, "n_plus_1 draws"]  # centred, in sds of the noise; the last row is zero
    noise: Float[Leaf, "n_plus_1 outer"]
    gaussian: Criterion  # `d` of the linear Gaussian model whose predictions have the same covariance
    text: Leaf  # the candidates' names, if they have any

    @property
    def size(self) -> int:
        return len(self.predictions) - 1

    @property
    def traits(self) -> Traits:
        return Traits(sampled=True, logarithmic=True)

    def chunk(self, batch: int) -> int:
        return 1  # the draws of one design fill the machine

    def structure(self) -> Structure:
        names = json.loads(np.asarray(self.text).tobytes())
        return Structure(self.size, names and tuple(names), reason="it is estimated by Monte Carlo")

    def surrogate(self) -> Criterion:
        return self.gaussian

    def score(self, masks: Masks) -> Values:
        def value(mask: Array) -> Array:
            each = gains(self.predictions[:-1] * mask[:, None], self.noise[:-1] * mask[:, None])
            return jnp.where(mask.any(), -each.mean(), 0)

        return lax.map(value, masks > 0.5)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        raise InputError(
            "`information_gain` has no gradient. Differentiate its `surrogate()`, a Gaussian `d`."
        )

    def _gains(self, masks: Bools) -> Floats:
        """The gain of each design in each outer draw. A design costs only as much as it has readings."""
        counts = np.maximum(masks.sum(axis=1), 1)
        # Each width is a program, so the counts are rounded up to a few.
        steps = np.maximum(2 ** np.ceil(np.log2(counts)).astype(int) // 4, 2)
        widths = counts + -counts % steps
        found = np.empty((len(masks), self.noise.shape[1]))
        for width in np.unique(widths):
            alike = masks[widths == width]
            chosen = np.full((len(alike), width), self.size, np.int32)
            chosen[np.arange(width) < alike.sum(axis=1, keepdims=True)] = np.nonzero(alike)[1]
            found[widths == width] = map_rows(gains_of, (self.predictions, self.noise), chosen, 1)
        return np.where(masks.any(axis=1, keepdims=True), found, 0.0)

    def staged(self, masks: Floats | Bools) -> Floats:
        parts = np.array_split(masks > 0.5, -(-len(masks) * self.noise.shape[1] // HELD))
        return 0.0 - np.concatenate([self._gains(part).mean(axis=1) for part in parts])

    def standard_error(self, masks: Bools) -> Floats:
        return _standard_error(self._gains(np.asarray(masks, bool)))

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        each = self._gains(np.vstack([masks, other]).astype(bool))
        return _standard_error(each[:-1] - each[-1])

    def _gains_without_own(self, mask: Bools) -> Floats:
        """The gain of each outer draw when it is left out of its own inner sum."""
        from scipy.spatial.distance import cdist
        from scipy.special import logsumexp

        inner, noise = (np.asarray(array, float)[:-1][mask].T for array in (self.predictions, self.noise))
        found = []
        for rows in np.array_split(np.arange(len(noise)), -(-len(noise) * len(inner) // HELD)):
            ratios = (noise[rows] ** 2).sum(axis=1)[:, None] - cdist(
                inner[rows] + noise[rows], inner, "sqeuclidean"
            )
            ratios[np.arange(len(rows)), rows] = -np.inf
            found.append(math.log(len(inner) - 1) - logsumexp(ratios / 2, axis=1))
        return np.concatenate(found)

    def explain(self, mask: ArrayLike) -> Details:
        """The gain in nats, its standard error, and `bias_at_most`, by which it may be too low on average."""
        chosen, draws = one_mask(mask, self.size), self.predictions.shape[1]
        each = self._gains(chosen[None])
        gain, error = float(each.mean()), float(_standard_error(each)[0])
        bias = max(float(self._gains_without_own(chosen).mean()) - gain, 0.0) if chosen.any() else 0.0
        notes = [f"The gain is {gain:.3g} nats. On average this estimate is too low, by at most {bias:.2g}."]
        if bias > 2 * error:
            notes.append(
                f"That bias is more than the sampling error, and {draws:,} draws can never show a gain above "
                f"{math.log(draws):.1f}. Use more draws, or good designs will look alike."
            )
        return {"gain": gain, "standard_error": error, "bias_at_most": bias, "draws": draws, "notes": notes}


def gains_of(draws: tuple[Array, Array], chosen: Int[Array, "batch width"]) -> Float[Array, "batch outer"]:
    """`gains` for designs that are given as the numbers of their candidates."""
    return jnp.stack([gains(draws[0][numbers], draws[1][numbers]) for numbers in chosen])


def _standard_error(each: Floats) -> Floats:
    """To first order the inner sample adds nothing, since every draw's likelihood integrates to 1."""
    return each.std(axis=1, ddof=1) / math.sqrt(each.shape[1])


def _gaussian(scaled: Floats, dtype: DTypeLike | None) -> Criterion:
    _, values, directions = np.linalg.svd(scaled[: 64 * MOST_COMPONENTS], full_matrices=False)
    sds = values[:MOST_COMPONENTS] / math.sqrt(min(len(scaled), 64 * MOST_COMPONENTS))
    kept = max(int((sds**2 > LEAST_COMPONENT * min(sds[0] ** 2, 1)).sum()), 1)
    return d_optimal(directions[:kept].T * sds[:kept], 1.0, prior=np.eye(kept), dtype=dtype)


def information_gain(
    predictions: ArrayLike,
    variance: ArrayLike,
    *,
    outer: int | None = None,
    seed: int = 0,
    sensors: Sequence[str] | None = None,
    dtype: DTypeLike | None = None,
) -> Criterion:
    """Minus E[KL(posterior ‖ prior)] in nats, for any model with independent Gaussian noise.

    The value is a Monte Carlo estimate from draws that every design shares. It has a `standard_error`, and
    `explain` bounds its bias. It cannot show a gain above the logarithm of the number of draws.

    Args:
        predictions: `(draws, n)`: what each candidate would read without noise, for independent draws of the
            unknowns from their prior.
        variance: of the noise: one number, or one per candidate.
        outer: how many of the draws get simulated readings; default: all. A design costs outer × draws.
        seed: fixes the noise of those readings.
        sensors: the candidates' names.
        dtype: float64 unless "float32" is named.

    >>> theta = np.random.default_rng(0).normal(size=(2000, 1))
    >>> gain = information_gain(theta * [1.0, 3.0], 1.0)
    >>> [round(float(value), 1) for value in gain([[1, 0], [0, 1]])]  # −½ log(1 + 1), −½ log(1 + 9)
    [-0.3, -1.2]
    """
    if arrays.is_traced(predictions, variance):
        raise InputError(
            "`information_gain` needs data that is not traced. Build it outside jit, vmap and grad."
        )
    table = arrays.matrix("predictions", predictions)
    draws, size = table.shape
    if draws < LEAST_DRAWS or table.size > MOST_NUMBERS:
        raise InputError(
            f"`predictions` has {draws:,} draws (rows) of {size:,} candidates (columns). It needs at least "
            f"{LEAST_DRAWS} draws, and at most {MOST_NUMBERS:,} numbers."
        )
    sds = np.sqrt(arrays.vector("variance", variance, size, sign="positive"))
    for name, value, least, most in (("outer", outer, LEAST_DRAWS, draws), ("seed", seed, 0, 2**63 - 1)):
        if value is not None and not (isinstance(value, int | np.integer) and least <= value <= most):
            raise InputError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
    if sensors is not None and len(sensors) != size:
        raise InputError(f"`sensors` has {len(sensors)} names for {size} candidates.")
    # A user's draws may be sorted, as on a grid, and the first of them are about to be the outer ones.
    random = Draws(seed, _NOISE)
    scaled = ((table - np.median(table, axis=0)) / sds)[np.argsort(random.uniform(draws))]
    if (spread := np.abs(scaled).max(axis=0)).max() > MOST_SPREAD:
        raise InputError(
            f"The predictions of candidate {spread.argmax()} vary by {spread.max():.2g} sds of its "
            "noise, which no number of draws can resolve. Check the units of `variance`, or use `d`."
        )
    rows, noise = (
        np.pad(array, ((0, 1), (0, 0))) for array in (scaled.T, random.normal(size, outer or draws))
    )
    text = packed_text(None if sensors is None else list(map(str, sensors)))
    rows, noise, text = on_device((rows, noise, text), dtype)
    return InformationGain(rows, noise, _gaussian(scaled - scaled.mean(axis=0), dtype), text)
