"""The factorisation bound for log det with a prior (Nikolov, 2015; Li and Xie; Chen, Fampa and Lee).

In the plain relaxation, a small weight on each precise sensor gives nearly all of its information. But
k readings can inform only k directions. With the prior whitened to I and the rows B, a design S gains

    log det (I + B Bᵀ)_SS = |S| log t + Σ_{j ≤ k} log(1 + λⱼ),

where I + B Bᵀ = t (I + V Vᵀ), t is its least eigenvalue, and λ are the eigenvalues of X = Σ_S vᵢvᵢᵀ, of which
at most k are not zero. For any Θ ≻ 0 whose least eigenvalues are θ₁ … θ_k, the sum is at most

    trace(Θ X) + Σ_{j ≤ k} (θⱼ − 1 − log θⱼ),

which is linear in the design. Θ is chosen to make this least at the current weights.
"""

import weakref
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from snd_jax.criteria.base import Criterion, Masks, Traits, Values
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static
from snd_jax.problem import Problem, margins
from snd_jax.search.relaxation.surrogate import Surrogate
from snd_jax.search.tree.bounds.convex import ConvexBound

# A prior whose root has a larger condition number is taken as singular.
MOST_CONDITION = 1e7
# This bound costs far more than the plain one, so it must be this much higher at even weights.
LEAST_GAIN = 1.0
# Past this many rows times unknowns, the set-up and each step take too long.
MOST_ENTRIES = 2_000_000


@pytree
class Factorised(Criterion):
    """A convex function that is nowhere above log det Σ on the designs with at most `rank` new readings."""

    vectors: Float[Leaf, "r d"]  # V
    owners: Int[Leaf, " r"]
    prices: Float[Leaf, " n"]  # −log t for each reading
    offset: Float[Leaf, ""]
    rank: Int[Leaf, ""]
    candidates: int = static()

    @property
    def size(self) -> int:
        return self.candidates

    @property
    def traits(self) -> Traits:
        return Traits(differentiable=True, convex=True, logarithmic=True)

    def chunk(self, batch: int) -> int:
        return chunk_size(8 * self.vectors.size)

    def linear_part(self) -> Float[Array, " n"]:
        return self.prices

    def score(self, masks: Masks) -> Values:
        return self.gradient(masks)[0]

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        by_row = jnp.nan_to_num(weights[:, self.owners])  # eigensolvers may not stop on NaN
        eigenvalues, axes = lapack.eigh(
            jnp.einsum("bri,rj->bij", by_row[:, :, None] * self.vectors, self.vectors)
        )
        # The eigenvalues ascend. `room` counts the k directions that are left for each and those below.
        room = self.rank - jnp.arange(eigenvalues.shape[1])[::-1]
        shifted = jnp.maximum(eigenvalues, 0) + (room > 0)
        level = jnp.where(room > 0, shifted.cumsum(axis=1) / room, jnp.inf).min(axis=1, keepdims=True)
        theta = 1 / jnp.maximum(shifted * (room > 0), level)
        gains = jnp.einsum("brj,bj->br", (self.vectors @ axes) ** 2, theta)
        gradient = self.prices - jax.ops.segment_sum(gains.T, self.owners, self.size).T
        constant = jnp.where(room > 0, theta - 1 - jnp.log(theta), 0).sum(axis=1)
        return self.offset - constant + (gradient * weights).sum(axis=1), gradient


def factorised(problem: Problem) -> Factorised | None:
    """The bound's function in NumPy arrays, if the objective is log det with a regular prior and it helps."""
    model = problem.objectives[0].structure().least_squares()
    if model is None or model.root is not None or model.rows.size > MOST_ENTRIES:
        return None
    known = np.vstack([model.prior, model.rows[problem.installed[model.owners]]])
    is_free, unknowns = problem.free[model.owners], known.shape[1]
    scale = np.linalg.norm(known, axis=0)
    if len(known) < unknowns or not scale.all():
        return None
    readings = np.bincount(model.owners[is_free], minlength=problem.size)
    rank = int(np.sort(readings)[::-1][: problem.constraints.most_sensors()].sum())
    _, sizes, axes = np.linalg.svd(known / scale, full_matrices=False)
    if not 0 < rank < min(unknowns, is_free.sum()) or sizes[0] > MOST_CONDITION * sizes[-1]:
        return None

    left, strengths, _ = np.linalg.svd(model.rows[is_free] / scale @ axes.T / sizes, full_matrices=False)
    weakest = strengths[-1] if len(left) <= unknowns else 0.0
    least = 1 + weakest**2
    spectrum = (strengths - weakest) * (strengths + weakest) / least
    if _gain(strengths**2, spectrum, least, rank, rank / len(left)) < LEAST_GAIN:
        return None
    round_off = margins.ROW * (unknowns * sizes[0] / sizes[-1] + rank * strengths[0] / np.sqrt(least))
    offset = model.offset - 2 * (np.log(sizes).sum() + np.log(scale).sum()) - round_off
    vectors, prices = left * np.sqrt(spectrum), -np.log(least) * readings
    return Factorised(vectors, model.owners[is_free], prices, offset, np.int64(rank), problem.size)


def _gain(plain: np.ndarray, spectrum: np.ndarray, least: float, rank: int, weight: float) -> float:
    """How far this relaxation lies above the plain one when every reading has the same `weight`."""
    shifted = weight * spectrum + (np.arange(len(spectrum)) < rank)
    level = (shifted[::-1].cumsum()[::-1][:rank] / (rank - np.arange(rank))).min()
    return np.log1p(weight * plain).sum() - np.log(least * np.maximum(shifted[:rank], level)).sum()


class FactorisationBound(ConvexBound):
    name = "factorisation"
    # The root and the tree each ask for the function, whose set-up takes two singular value decompositions.
    _functions: ClassVar = weakref.WeakKeyDictionary[Problem, Factorised | None]()

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        if problem not in cls._functions:
            cls._functions[problem] = factorised(problem)
        if cls._functions[problem] is None:
            return "it needs `d` with a regular prior, and fewer precise readings than there are unknowns."
        return None

    def build_surrogate(self) -> Surrogate:
        function = self._functions[self.task.problem]
        assert function is not None
        return Surrogate((self.task.screening(on_device(function)),), np.zeros(1), np.ones(1))
