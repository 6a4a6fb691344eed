"""Steady-state equations given as a JAX function, with each derivative checked against nearby points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError, suggest
from snd_jax.kernels.deadlock import deadlock_free
from snd_jax.plants.algebraic.linearised import check_size
from snd_jax.plants.formulas.formula import INFINITE_SLOPE, KINK, NO_LIMIT, NO_VALUE, NoDerivative
from snd_jax.plants.formulas.systems import Jacobian

# A Jacobian is trusted if, at this relative distance, it differs by less than AGREES of an equation's terms.
BESIDE, AGREES = 1e-9, 1e-4
# Otherwise its limit is extrapolated from these distances, at which the slope of a 0/0 keeps seven digits.
DISTANCES = (4e-3, 1e-3, 2.5e-4)


class Function:
    """The `System` of a function that takes a dict of arrays like `nominal`."""

    is_linear = False

    def __init__(self, residual: Callable[[dict[str, Any]], Any], nominal: dict[str, Floats]) -> None:
        self._residual, self._shapes = residual, {name: value.shape for name, value in nominal.items()}
        self._ends = np.cumsum([value.size for value in nominal.values()])
        try:
            with jax.enable_x64(True):
                shape = jax.eval_shape(self._flattened, np.zeros(self._ends[-1]))
        except KeyError as error:
            name = str(error.args[0] if error.args else "")
            raise InputError(
                f"`residual` asks for {name!r}, which `nominal` lacks. {suggest(name, nominal)}"
            ) from error
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "`residual` must be a JAX function: use jax.numpy in place of NumPy or math, and jnp.where "
                "in place of `if`."
            ) from error
        if not shape.size or shape.dtype.kind != "f":
            raise InputError("`residual` must return real numbers, one for each equation.")
        check_size(int(self._ends[-1]), shape.size)
        self.names = tuple(f"residual {number}" for number in range(shape.size))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    def _flattened(self, point: jax.Array) -> jax.Array:
        parts = zip(self._shapes.items(), jnp.split(point, self._ends[:-1]), strict=True)
        leaves = jax.tree.leaves(self._residual({name: part.reshape(shape) for (name, shape), part in parts}))
        return jnp.concatenate([jnp.zeros(0, point.dtype), *map(jnp.ravel, leaves)])

    def residuals(self, x: Any) -> Any:
        return jnp.vectorize(self._flattened, signature="(n)->(m)")(x)

    @property
    def sparsity(self) -> tuple[Ints, Ints]:
        rows, columns = np.indices((len(self.names), int(self._ends[-1])))
        return rows.ravel(), columns.ravel()

    @cached_property
    def _compiled(self) -> Callable[[Floats], jax.Array]:
        slopes = jax.jacfwd(self._flattened)
        return jax.jit(deadlock_free(lambda x: jnp.column_stack([self._flattened(x), slopes(x)])))

    def linearised(self, point: Floats, sizes: Floats) -> tuple[Floats, Jacobian]:
        scale = np.where(sizes > 0, sizes, 1.0)
        way = scale * np.random.default_rng(0).uniform(0.5, 1.5, len(point))

        def at(distance: float) -> Floats:
            """Each residual, followed by its slopes."""
            with jax.enable_x64(True):
                return np.array(self._compiled(point + distance * way))

        found, units = at(0.0), np.append(1.0, scale)
        with np.errstate(all="ignore"):
            allowed, doubtful = AGREES * np.abs(found) @ units, ~np.isfinite(found).all(axis=1)
            for side in (BESIDE, -BESIDE):  # a side on which the function is not defined raises no doubt
                doubtful |= np.abs(at(side) - found) @ units > allowed
            if doubtful.any():
                rings = np.array(
                    [[at(side * distance)[doubtful] for side in (1, -1)] for distance in DISTANCES]
                )
                found[doubtful] = self._limits(rings * units, np.flatnonzero(doubtful)) / units
        rows, columns = np.nonzero(found[:, 1:])
        return found[:, 0], Jacobian(rows, columns, found[rows, columns + 1], (len(found), len(point)))

    def _limits(self, rings: Floats, rows: Ints) -> Floats:
        """Aitken's extrapolation of `rings`, whose axes are the distance, the side, the row and the entry."""
        is_defined = np.isfinite(rings).all(axis=(0, 3), keepdims=True)
        rings = np.where(is_defined, rings, rings[:, ::-1])
        means, gaps = rings.mean(axis=1), np.abs(rings[:, 0] - rings[:, 1])
        noise = 1e-7 * np.abs(rings[0]).max(axis=(0, 2))[:, None]
        first, second = np.diff(means, axis=0)
        grows = (np.abs(second) > np.maximum(0.9 * np.abs(first), noise)) | (gaps[2] > 1.5 * gaps[1] + noise)
        splits = gaps[2] > 0.9 * gaps[1] + noise
        for fails, cause in (
            (grows[:, 0] | ~np.isfinite(rings).all(axis=(0, 1, 3)), NO_VALUE),
            (splits[:, 0], NO_LIMIT),
            (grows.any(axis=1), INFINITE_SLOPE),
            (splits.any(axis=1), KINK),
        ):
            if fails.any():
                raise NoDerivative(f"{self.names[rows[fails.argmax()]]} {cause}")
        rest = np.where(np.abs(second) < 0.9 * np.abs(first), second**2 / (first - second), 0.0)
        limits = means[2] + rest
        return np.where(np.abs(limits) <= 0.01 * np.abs(rest), 0.0, limits)
