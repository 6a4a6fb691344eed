"""The Kullback-Leibler divergence ∫ f log(f / g) between a fixed sample of f and any sample of g.

Both estimators are smooth functions of sums over the draws. The sums are kept for each of `GROUPS` groups of
draws, and the gradient turns them into each group's effect on the value. The effects give the standard
error of a value, and of the difference of two values that share their draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from snd_jax.arrays import Floats
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, pytree, static

Sample = Float[Array, "q draws"]

GROUPS = 64

# One dimension: the grid, its nodes per bandwidth, and the half-width of the kernel in nodes.
NODES = 2**14
NODES_PER_BANDWIDTH = 3
TAPS = 18
# The nodes that one row of a matrix product smooths.
STRETCH = 32
# The median and the deviations from it are those of the first draws, up to this many.
LEADING = 2**16

# Several dimensions: the number of cells, and a window's covariance relative to its cell's.
CELLS = 128
WIDENING = 2.0
K_MEANS_ROUNDS = 8
# The share of f that lies within the radius past which space is compressed.
UNCOMPRESSED = 0.97


class Divergence(NamedTuple):
    value: Float[Array, ""]
    effects: Float[Array, " effects"]  # the root of their sum of squares is the standard error
    tail_mass: Float[Array, ""]  # the mass of f at which g had too few draws, so that the tail rule decided


class Reference(Protocol):
    def divergence(self, sample: Sample) -> Divergence:
        """The divergence from f to the density of `sample`, whose length is a multiple of `GROUPS`."""


def _group_sums(
    add: Callable[[Sample, Bool[Array, " draws"]], Array], sample: Sample, width: int, least: int
) -> Array:
    """The sum of `add(piece, which of it counts)` over each group, a piece of bounded size at a time."""
    size = sample.shape[1] // GROUPS
    piece = min(chunk_size(width, least=least), size)

    def part(group: Array, index: Any) -> Array:
        first = jnp.minimum(index * piece, size - piece)
        draws = lax.dynamic_slice_in_dim(sample, group * size + first, piece, axis=1)
        return add(draws, first + jnp.arange(piece) >= index * piece)

    def whole(group: Array) -> Array:
        if piece == size:
            return part(group, 0)
        zero = jnp.zeros_like(jax.eval_shape(part, group, 0))
        return lax.fori_loop(0, -(-size // piece), lambda index, total: total + part(group, index), zero)

    return lax.map(whole, jnp.arange(GROUPS))


def _with_effects(function: Callable[..., Any], *groups: Array) -> tuple[Array, list[Array], Array]:
    """`function` of the sums over all groups, what each group adds to it, and its second result."""
    # A product with ones is several times quicker than a sum along the first axis.
    totals = [jnp.tensordot(jnp.ones(GROUPS, sums.dtype), sums, 1) for sums in groups]
    (value, extra), gradients = jax.value_and_grad(lambda sums: function(*sums), has_aux=True)(totals)
    effects = [sums.reshape(GROUPS, -1) @ grad.ravel() for sums, grad in zip(groups, gradients, strict=True)]
    return value, [(effect - effect.mean()) * (GROUPS / (GROUPS - 1)) ** 0.5 for effect in effects], extra


def _quantiles(values: Float[Array, " draws"], shares: list[float]) -> Array:
    """By bisection, which is far quicker than a sort in compiled code."""
    wanted = jnp.array(shares, values.dtype) * len(values)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        low = (values <= middle[:, None]).sum(axis=1, dtype=jnp.int32) < wanted
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    ends = jnp.full_like(wanted, values.min()), jnp.full_like(wanted, values.max())
    return lax.fori_loop(0, 32, halve, ends)[1]


@pytree
class Binned:
    """One dimension: a Gaussian kernel estimate from binned draws, and the trapezoid rule.

    The bandwidth is (MAD / 0.6745) (4 / 3N)^(1/5). Tail rule: each density gains one draw's worth of a
    Cauchy density, at the median and as wide as the MAD.
    """

    centre: Float[Leaf, ""]
    deviation: Float[Leaf, ""]
    bandwidth: Float[Leaf, ""]
    spacing: Float[Leaf, ""]
    bins: Float[Leaf, "groups nodes"]
    count: int = static()

    def _smoothed(self, bins: Array) -> Array:
        # Sharing a draw between two nodes has already spread it by a variance of spacing² / 6.
        variance = jnp.maximum((self.bandwidth / self.spacing) ** 2, 1) - 1 / 6
        # The convolution as a product with a banded matrix, which is many times quicker on a CPU.
        offsets = np.arange(-TAPS, STRETCH + TAPS)[:, None] - np.arange(STRETCH)
        band = jnp.exp(-jnp.asarray(offsets**2, bins.dtype) / (2 * variance)) * (np.abs(offsets) <= TAPS)
        stretches = jnp.pad(bins, STRETCH).reshape(-1, STRETCH)
        windows = jnp.hstack([stretches[:-2, -TAPS:], stretches[1:-1], stretches[2:, :TAPS]])
        return (windows @ band).ravel() / (band[:, 0].sum() * self.count * self.spacing)

    def _floor(self, offsets: Array) -> Array:
        return 1 / (self.count * jnp.pi * self.deviation * (1 + (offsets / self.deviation) ** 2))

    def divergence(self, sample: Sample) -> Divergence:
        other = binned(sample)
        nodes = jnp.arange(NODES, dtype=sample.dtype)
        offsets = (nodes - NODES // 2) * self.spacing
        shifted = offsets + (self.centre - other.centre)

        def integral(f_bins: Array, g_bins: Array) -> tuple[Array, Array]:
            f, floor = self._smoothed(f_bins), other._floor(shifted)
            position = shifted / other.spacing + NODES // 2
            g = jax.scipy.ndimage.map_coordinates(other._smoothed(g_bins), [position], order=1)
            masses = f * self.spacing
            value = masses @ jnp.log((f + self._floor(offsets)) / (g + floor))
            return value, jnp.maximum(1 - jnp.where(g > floor, masses, 0).sum(), 0)

        value, (of_f, of_g), tail_mass = _with_effects(integral, self.bins, other.bins)
        return Divergence(value, of_f + of_g, tail_mass)


def binned(sample: Float[Array, "1 draws"]) -> Binned:
    """The sample on a grid of its own, which holds all but its furthest draws."""
    count, leading = sample.shape[1], sample[0, :LEADING]
    centre = _quantiles(leading, [0.5])[0]
    deviation, reach = _quantiles(jnp.abs(leading - centre), [0.5, 0.999])
    bandwidth = deviation / 0.6745 * (4 / (3 * count)) ** 0.2
    spacing = jnp.maximum(bandwidth / NODES_PER_BANDWIDTH, 3 * reach / NODES)

    def add(piece: Sample, counts: Array) -> Array:
        position = (piece[0] - centre) / spacing + NODES // 2
        inside = counts & (position >= 0) & (position < NODES - 1)
        left = jnp.where(inside, position, 0).astype(jnp.int32)
        share = jnp.where(inside, position - left, 0)
        # A scatter costs the same for a complex number as for a real one, so one carries both shares.
        shares = lax.complex(inside - share, share)
        both = jnp.zeros(NODES, shares.dtype).at[left].add(shares, mode="promise_in_bounds")
        return both.real + jnp.pad(both.imag[:-1], (1, 0))

    return Binned(centre, deviation, bandwidth, spacing, _group_sums(add, sample, 2, least=2 * NODES), count)


def _compressed(points: Any, radius: Any, numpy: Any = jnp) -> Any:
    """Distances past `radius` on a logarithmic scale, which is one to one and so keeps the divergence.

    Otherwise the few far draws of a heavy tail share wide windows with the main mode, whose fit they then
    extrapolate: the value in five dimensions of Student t would be a fifth too low.
    """
    ratios = numpy.maximum(numpy.sqrt((points**2).sum(axis=0)) / radius, 1)
    return points * ((1 + numpy.log(2 * ratios - 1) / 2) / ratios)


def _features(points: Any, numpy: Any = jnp) -> Any:
    """1, x and the products xᵢxⱼ, of which a quadratic is a linear function."""
    extended = numpy.vstack([numpy.ones_like(points[:1]), points])
    first, second = np.triu_indices(len(extended))
    return extended[first] * extended[second]


def _window_weights(exponents: Array) -> Array:
    """exp of numbers below zero, to 2·10⁻¹⁰ absolute, as the 64th power of a short series.

    The library's exponential took most of the time of a divergence in several dimensions.
    """
    x = jnp.clip(exponents, -48, 0) / 64
    weights = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    return weights**64


def _unpacked(sums: Any, size: int) -> Any:
    """Sums of features, on the last axis, as the symmetric matrices Σ (1, x)(1, x)ᵀ."""
    index = np.zeros((size + 1, size + 1), int)
    index[np.triu_indices(size + 1)] = np.arange(sums.shape[-1])
    return sums[..., np.maximum(index, index.T)]


@pytree
class Windowed:
    """Several dimensions: log(f / g) at independent draws of f, from local Gaussian fits.

    The draws of f are split into cells, each with a Gaussian window W. Within a cell f / g = fW / gW, and
    each of fW and gW is replaced by the Gaussian with its mass, mean and covariance. That is exact for
    Gaussian f and g within `radius`, whatever the window, and follows separate modes. Tail rule: each window
    holds one more draw, spread like the window itself.
    """

    centre: Float[Leaf, "q 1"]
    whitening: Float[Leaf, "q q"]
    radius: Float[Leaf, ""]
    exponents: Float[Leaf, "cells features"]  # log W
    spare: Float[Leaf, "cells features"]  # the features of the tail rule's draw
    cells: Float[Leaf, "groups cells features"]  # mean features of the draws at which the ratio is taken
    moments: Float[Leaf, "groups cells features"]  # of fW, from the other draws
    count: int = static()

    def windowed(self, sample: Sample) -> Float[Array, "groups cells features"]:
        """The features of `sample`, summed under each window."""

        def add(piece: Sample, counts: Array) -> Array:
            features = _features(_compressed(self.whitening @ (piece - self.centre), self.radius))
            return _window_weights(self.exponents @ features) @ (features * counts).T

        return _group_sums(add, sample, sum(self.exponents.shape), least=512)

    def _log_fit(self, moments: Array, count: int, cells: Array) -> Array:
        """The log of the fitted Gaussians, summed over the points in their cells, less a constant."""
        size = len(self.whitening)
        matrices, points = _unpacked(moments + self.spare, size), _unpacked(cells, size)
        mass = matrices[:, 0, 0]
        # The inverse of the mean of (1, x)(1, x)ᵀ gives 1 plus the Mahalanobis distance, and its
        # determinant is that of the covariance.
        root = lapack.cholesky(matrices / mass[:, None, None])
        inverse = lapack.solve_lower(root, jnp.eye(size + 1, dtype=root.dtype))
        log_peaks = jnp.log(mass / count) - jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return log_peaks @ cells[:, 0] - (inverse @ points * inverse).sum() / 2

    def divergence(self, sample: Sample) -> Divergence:
        def mean_ratio(f: Array, g: Array, cells: Array) -> tuple[Array, Array]:
            value = self._log_fit(f, self.count, cells) - self._log_fit(g, sample.shape[1], cells)
            return value, jnp.where(g[:, 0] < g.shape[1], cells[:, 0], 0).sum()

        sums = self.moments, self.windowed(sample), self.cells
        value, (of_f, of_g, points), tail_mass = _with_effects(mean_ratio, *sums)
        return Divergence(value, jnp.concatenate([of_f + of_g, points]), tail_mass)


def _robust_frame(points: Floats) -> tuple[Floats, Floats]:
    """The centre and the whitening of the main mode: the location and scatter of a Cauchy fit."""
    weights = np.ones(points.shape[1])
    for _ in range(20):
        centre = (points @ weights / weights.sum())[:, None]
        offsets = points - centre
        whitening = np.linalg.inv(np.linalg.cholesky((offsets * weights) @ offsets.T / weights.sum()))
        weights = 1 / (1 + ((whitening @ offsets) ** 2).sum(axis=0))
    return centre, whitening


def _nearest(points: Floats, anchors: Floats) -> Any:
    return (points.T @ anchors - (anchors**2).sum(axis=0) / 2).argmax(axis=1)


def _anchors(points: Floats, count: int) -> Floats:
    """Centres of cells by k-means. Half start where the mass is, and half where there is no anchor yet."""
    rng, distances, chosen = np.random.default_rng(0), np.full(points.shape[1], np.inf), list[int]()
    for number in range(count):
        chosen.append(
            number if 2 * number < count else rng.choice(len(distances), p=distances / distances.sum())
        )
        distances = np.minimum(distances, ((points - points[:, chosen[-1:]]) ** 2).sum(axis=0))
    anchors = points[:, chosen]
    # Without these rounds, cells straddle modes by chance, and values scatter beyond their standard error.
    for _ in range(K_MEANS_ROUNDS):
        nearest = _nearest(points, anchors)
        sums = np.array([np.bincount(nearest, axis, count) for axis in points])
        held = np.bincount(nearest, minlength=count)
        anchors = np.where(held > 0, sums / np.maximum(held, 1), anchors)
    return anchors


def windows(points: Floats, count: int) -> Windowed:
    """Cells and windows for the draws `points` (q, draws) of f. On the host; `moments` is left at zero."""
    size, total = points.shape
    centre, whitening = _robust_frame(points[:, : LEADING // 4])
    leading = whitening @ (points[:, : LEADING // 4] - centre)
    radius = np.quantile(np.linalg.norm(leading, axis=0), UNCOMPRESSED)
    anchors = _anchors(_compressed(leading, radius, np), min(CELLS, total // (8 * (size + 1)) + 1))
    cells = np.zeros((GROUPS, anchors.shape[1], (size + 1) * (size + 2) // 2))
    for group, draws in zip(cells, np.split(points, GROUPS, axis=1), strict=True):
        placed = _compressed(whitening @ (draws - centre), radius, np)
        for piece in np.array_split(placed, -(-draws.shape[1] // 4096), axis=1):
            np.add.at(group, _nearest(piece, anchors), _features(piece, np).T)

    matrices = _unpacked(cells.sum(axis=0), size)
    held = np.maximum(matrices[:, :1, :1], 1)
    means = matrices[:, 1:, :1] / held
    scatter = matrices[:, 1:, 1:] - held * means * means.mT
    # A cell with only a few draws borrows its shape from the main mode.
    shapes = WIDENING * (scatter + size * np.eye(size)) / (held + size)
    extended = np.concatenate([np.ones_like(held), means], axis=1)
    spare = extended * extended.mT + np.pad(shapes, ((0, 0), (1, 0), (1, 0)))
    quadratic = np.linalg.inv(spare)  # 1 plus the Mahalanobis distance from the window's centre
    quadratic[:, 0, 0] -= 1
    first, second = np.triu_indices(size + 1)
    exponents = -quadratic[:, first, second] * np.where(first == second, 0.5, 1.0)
    return Windowed(
        centre, whitening, radius, exponents, spare[:, first, second], cells / total, 0 * cells, count
    )
