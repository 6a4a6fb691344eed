"""The fast pass of `d`, `a`, `g` and `kld` as one GPU kernel, for plants with few unknowns.

The kernel scores nothing that the plain fast pass would flag: it gives NaN for such a design, which then
goes through the pivoted pass. `is_usable` and `staged` are host code; the rest is traced.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Masks, Values, score_chunk
from snd_jax.criteria.steady.measures import Divergence, LogDeterminant, Measure, TotalVariance, WorstVariance
from snd_jax.estimation.dense.information import SAFE_GROWTH, Information
from snd_jax.execution import trials
from snd_jax.execution.chunks import chunk_size
from snd_jax.execution.compiler import full_precision
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels import fused
from snd_jax.kernels.dense import cholesky
from snd_jax.kernels.fused import Ref, Triangle, Vector
from snd_jax.kernels.pytree import Leaf, pytree, static

# Traced code gives the kernel no fewer masks. Under `vmap`, each design would take a whole block.
LEAST_TRACED = fused.BLOCK // 2
# How closely the two forms must agree in the trial, by the bytes of a number.
AGREEMENT = {4: 1e-4, 8: 1e-10}


def _log_determinant(factor: Triangle, offset: Ref) -> Vector:
    return offset[0] - factor.log_det()


def _total_variance(factor: Triangle, root: Ref) -> Vector:
    return factor.over_columns(jnp.add, factor.solved_square, root)


def _worst_variance(factor: Triangle, columns: Ref) -> Vector:
    return factor.over_columns(jnp.maximum, factor.solved_square, columns)


def _divergence(factor: Triangle, root: Ref, offset: Ref) -> Vector:
    values = (factor.over_columns(jnp.add, factor.multiplied_square, root) - factor.log_det()) / 2 + offset[0]
    return jnp.where(values < 4 * root.shape[0] * jnp.finfo(values.dtype).eps, 0, values)


# Each measure's `value` as the kernel computes it, and the fields that it reads.
FORMULAS: dict[type, tuple[Callable[..., Vector], tuple[str, ...]]] = {
    LogDeterminant: (_log_determinant, ("offset",)),
    TotalVariance: (_total_variance, ("root",)),
    WorstVariance: (_worst_variance, ("columns",)),
    Divergence: (_divergence, ("root", "offset")),
}


@pytree
class Fused:
    """What the kernel needs of a criterion."""

    packed: Float[Leaf, "triangle n"]
    prior: Float[Leaf, " triangle"] | None
    measure: Measure
    unknowns: int = static()
    skip: int = static()
    flags_ill_conditioned: bool = static()
    recheck_from: int | None = static()  # as on `Information`, but in candidates and not in rows


def fused_form(information: Information, measure: Measure) -> Fused | None:
    """None if the kernel has no formula for `measure`, or the plant is too large or too badly scaled."""
    if type(measure) not in FORMULAS or information.packed is None or information.widely_spread:
        return None
    if information.unknowns > fused.MOST_UNKNOWNS:
        return None
    recheck_from = information.recheck_from
    if recheck_from is not None:
        # The kernel counts candidates. Unless each is one row, it flags any design with a dependent column.
        prior_rows = len(information.rows) - information.size
        recheck_from = recheck_from - prior_rows if information.rank_one else 0
    arrays = information.packed, information.packed_prior, measure
    return Fused(*arrays, information.unknowns, information.skip, information.has_second_pass(), recheck_from)


def chunk(form: Fused) -> int:
    """A design takes no memory but that of its mask and its value."""
    return chunk_size(form.packed.shape[1] + 1)


def fused_values(form: Fused, masks: Array, interpret: bool = False) -> Values:
    """The values of masks of any type in one launch, with NaN for an ill-conditioned design."""
    formula, fields = FORMULAS[type(form.measure)]

    def reduce(factor: Triangle, *operands: Ref) -> Vector:
        values = jnp.where(factor.regular, formula(factor, *operands), jnp.inf)
        if not form.flags_ill_conditioned:
            return values
        flagged = factor.regular & (factor.growth > SAFE_GROWTH)
        if form.recheck_from is not None:
            flagged |= ~factor.complete & (factor.chosen >= form.recheck_from)
        return jnp.where(flagged, jnp.nan, values)

    operands = [jnp.atleast_1d(getattr(form.measure, field)) for field in fields]
    sizes = {"size": form.unknowns, "skip": form.skip}
    return fused.factor_and_reduce(
        reduce, operands, masks, form.packed, form.prior, **sizes, interpret=interpret
    )


def plain_values(information: Information, measure: Measure, masks: Masks) -> Values:
    """What `fused_values` gives, in ordinary JAX."""
    factor = information.factor(masks)
    values = jnp.where(factor.regular, measure.value(factor), jnp.inf)
    flagged = information.has_second_pass() and information.is_ill_conditioned(masks, factor)
    return jnp.where(flagged, jnp.nan, values)


@jax.custom_jvp
def traced_values(information: Information, measure: Measure, masks: Masks) -> Values:
    """`fused_values` inside any program. One that is differentiated, or put on a CPU, gets the plain form."""
    form = fused_form(information, measure)
    assert form is not None
    return _on_gpu(
        functools.partial(fused_values, form), functools.partial(plain_values, information, measure), masks
    )


traced_values.defjvp(lambda primals, tangents: jax.jvp(full_precision(plain_values), primals, tangents))


def _on_gpu(kernel: Callable[[Masks], Values], otherwise: Callable[[Masks], Values], masks: Masks) -> Values:
    return lax.platform_dependent(masks, cuda=kernel, rocm=kernel, default=otherwise)


def _agrees(form: Fused, mask_type: np.dtype[Any]) -> bool:
    """Run the kernel of `form` on a made-up plant of its shape, since the real one may be traced values."""
    rng, dtype = np.random.default_rng(0), form.packed.dtype
    size, unknowns = form.packed.shape[1], form.unknowns
    roots = rng.normal(size=(size + 1, 2 * unknowns + 2, unknowns))
    roots[0, 1:] = 0  # alone, the first candidate is singular
    roots[-1] *= form.prior is not None
    terms = roots.mT @ roots
    masks = rng.random((2 * fused.BLOCK, size)) < rng.random((2 * fused.BLOCK, 1))
    masks[0], masks[1], masks[2] = False, np.arange(size) == 0, True
    packed = cholesky.pack(np.moveaxis(terms, 0, -1)).astype(dtype)
    measure = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(dtype), form.measure)
    prior = None if form.prior is None else packed[:, -1]
    made_up = dataclasses.replace(form, packed=packed[:, :-1], prior=prior, measure=measure)

    @full_precision
    def plain(measure: Measure, matrices: Array) -> Values:
        factor = cholesky.looped(matrices, form.skip)
        return jnp.where(factor.regular, measure.value(factor), jnp.inf)

    def run(function: Callable[..., Values], *arguments: Any) -> Floats:
        return jax.device_get(jax.jit(functools.partial(function))(*jax.device_put(arguments)))

    found = run(fused_values, made_up, masks.astype(mask_type))
    expected = run(plain, measure, (np.tensordot(masks, terms[:-1], 1) + terms[-1]).astype(dtype))
    found = np.where(np.isnan(found) & np.isinf(expected), np.inf, found)  # a singular design may be flagged
    tolerance = AGREEMENT[dtype.itemsize]
    return bool(np.allclose(found, expected, rtol=tolerance, atol=tolerance))


def is_usable(information: Information, measure: Measure, masks: Any) -> bool:
    """Whether the kernel applies, and has passed its trial on this card for these shapes."""
    if not trials.is_wanted() or (form := fused_form(information, measure)) is None:
        return False
    leaves, structure = jax.tree.flatten(form)
    variant = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), masks.dtype
    return trials.passes(variant, lambda: _agrees(form, masks.dtype))


def staged(
    criterion: Criterion, information: Information, measure: Measure, masks: Floats | Bools
) -> Floats | None:
    """Score a batch with one launch for each chunk, and then any ill-conditioned designs by `score`."""
    if not is_usable(information, measure, masks):
        return None
    form = fused_form(information, measure)
    assert form is not None
    values = map_rows(fused_values, form, masks, chunk(form))
    if (flagged := np.isnan(values)).any():
        values[flagged] = map_rows(score_chunk, criterion, masks[flagged], criterion.chunk(flagged.sum()))
    return values
