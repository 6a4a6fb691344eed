"""The least-squares fit of one design: how its readings move the key variables, and check each other.

Readings are scaled to unit noise. With H the measured rows and K the keys, the estimates are G y with
G = K H⁺, and the adjustments are R y with the projector R = I − H H⁺. A sensor is redundant if R_jj > 0.
The code here takes NumPy or JAX arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Fit(NamedTuple):
    """The readings are the candidates, then the prior's rows.

    A sensor that is not redundant has a redundancy of exactly 0, and a gain of exactly 0 on each key that can
    do without it.
    """

    adjustments: Float[Any, "*batch readings readings"]  # R; zero for a candidate that is off
    redundancies: Float[Any, "*batch n"]  # R_jj: the share of a sensor's bias that its adjustment reveals
    gains: Float[Any, "*batch keys n"]  # G
    variances: Float[Any, "*batch keys"]  # +inf if not estimable
    measured: Bool[Any, "*batch n"]
    freedom: Int[Any, "*batch"]  # the number of independent checks among the readings

    @property
    def xp(self) -> Any:
        return self.gains.__array_namespace__()

    def per_statistic(self) -> Float[Any, "*batch n"]:
        """The bias, in sds, that raises a sensor's test statistic by 1; +inf if it is not redundant."""
        redundant, xp = self.redundancies > 0, self.xp
        return xp.where(redundant, 1 / xp.sqrt(xp.where(redundant, self.redundancies, 1)), np.inf)

    def shifts(self, biases: Float[Any, "*batch n"]) -> Float[Any, "*batch keys n"]:
        """How far each of `biases`, in sds and perhaps infinite, moves each key."""
        return abs(self.gains) * self.xp.where(self.gains != 0, biases[..., None, :], 0)

    def worst_shifts(self, biases: Float[Any, "*batch n"]) -> Float[Any, "*batch keys"]:
        return self.shifts(biases).max(axis=-1)

    def variances_without(self) -> Float[Any, "*batch keys n"]:
        """Each key's variance after the loss of each sensor, which adds G_kj² / R_jj."""
        return self.variances[..., None] + self.shifts(self.per_statistic()) ** 2

    def table(self) -> Float[Any, "*batch n n+keys"]:
        """[R Gᵀ] over the candidates."""
        # R is its own square, and squaring it also squares the round-off in what should be zero.
        rows = self.adjustments[..., : self.gains.shape[-1], :] * (self.redundancies > 0)[..., None]
        return self.xp.concatenate([rows @ rows.mT, self.gains.mT], axis=-1)


def fit_in_own_axes(
    rows: Float[Any, "*batch p readings"],
    keys: Float[Any, "*batch p keys"],
    basis: Int[Any, "*batch p"],
    on: Bool[Any, "*batch readings"],
    estimable: Bool[Any, "*batch keys"],
    size: int,
    solve: Callable[[Any, Any], Any],
) -> Fit:
    """The fit of a design whose `rows` are the identity at the readings `basis`, which is -1 if unread.

    With N the other rows, the information is I + N Nᵀ. Each row of R for a reading in the basis is then a
    multiple of its row of N, and so is accurate however small it is, and exactly zero if nothing checks it.
    """
    xp, count = rows.__array_namespace__(), rows.shape[-1]
    is_axis = basis[..., None] == xp.arange(count)
    checking = on & ~is_axis.any(axis=-2)
    axes, others = is_axis.astype(rows.dtype), rows * checking[..., None, :]
    information = xp.eye(rows.shape[-2], dtype=rows.dtype) + others @ others.mT
    solved = solve(information, xp.concatenate([others, keys], axis=-1))
    spread, pulls = solved[..., :count], solved[..., count:]
    across = axes.mT @ spread
    adjustments = (
        xp.eye(count, dtype=rows.dtype) * checking[..., None] - others.mT @ spread - across - across.mT
    )
    adjustments = adjustments + axes.mT @ (spread @ others.mT) @ axes
    return Fit(
        adjustments,
        (adjustments[..., :size, :] ** 2).sum(axis=-1),
        (pulls.mT @ (others + axes))[..., :size],
        xp.where(estimable, (pulls * keys).sum(axis=-2), np.inf),
        on[..., :size],
        checking.sum(axis=-1, dtype=np.int32),
    )
