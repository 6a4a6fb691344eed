"""The checks that every criterion must pass, whatever it computes."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from jax import export

from snd_jax.criteria.base import score_chunk, values_of
from snd_jax.study.store import as_json


def assert_lowers_for_cuda(function, *arguments):
    """The program lowers for NVIDIA GPUs, and never calls back to the host or into LAPACK."""
    flat, structure = jax.tree.flatten(arguments)

    def flattened(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    text = export.export(jax.jit(flattened), platforms=["cuda"])(*flat).mlir_module()
    assert "callback" not in text
    assert "lapack_" not in text


def check_criterion(criterion, seed=0, designs=24):
    """Calls in every form agree, and each declared trait and offer holds on random masks and weights."""
    rng = np.random.default_rng(seed)
    size, traits = criterion.size, criterion.traits
    masks = rng.random((designs, size)) < rng.uniform(0.3, 0.95, (designs, 1))
    masks[0], masks[1] = False, True
    values = np.asarray(criterion(masks))
    assert not np.isnan(values).any()
    assert np.isfinite(values[1])
    close = {"rtol": 1e-7, "atol": 1e-9 * traits.logarithmic}

    def below(low, high):
        return (low <= high + 1e-7 * (np.abs(high) + traits.logarithmic)).all()

    with jax.transfer_guard("disallow"):
        np.testing.assert_allclose(values_of(criterion, masks), values, **close)
    np.testing.assert_allclose(criterion(masks.reshape(2, -1, size)).ravel(), values, **close)
    assert criterion(masks[2]).shape == ()
    np.testing.assert_allclose(jax.jit(jax.vmap(criterion))(masks.astype(int)), values, **close)
    for mask in masks[:2]:
        assert isinstance(json.loads(as_json(criterion.explain(mask))), dict)
    chunk = jnp.ones((criterion.chunk(10**6), size))
    assert_lowers_for_cuda(score_chunk, criterion, chunk)

    if traits.monotone:
        assert below(values_of(criterion, masks | (rng.random(masks.shape) < 0.3)), values)
    if (floor := criterion.lower_bound()) is not None:
        assert below(values_of(floor, masks), values)
    raced, _ = criterion.race(masks, np.inf)
    assert below(raced.min(), values.min())
    assert below(values, raced)
    assert (criterion.standard_error(masks[1:2]) >= 0).all()

    if traits.differentiable:
        weights = rng.uniform(0.2, 0.9, (2, size))
        slopes = jax.jit(jax.grad(lambda w: criterion(w).sum()))(weights)
        direction = rng.normal(size=weights.shape) * 1e-5
        ahead, behind = values_of(criterion, np.vstack([weights + direction, weights - direction])).reshape(
            2, 2
        )
        scale = np.abs(slopes * direction).sum(axis=1).max()
        np.testing.assert_allclose((slopes * direction).sum(axis=1), (ahead - behind) / 2, atol=1e-4 * scale)
        assert_lowers_for_cuda(lambda own, w: (own.gradient(w), own.cut(w)), criterion, chunk)
    if traits.convex:
        heights, slopes = jax.jit(lambda own, w: own.cut(w))(criterion, weights)
        planes = heights[:, None] + np.einsum("wn,wmn->wm", slopes, masks - weights[:, None])
        assert below(planes, values)
