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
        gradients = jax.jit(jax.grad(lambda w: criterion(w).sum()))(weights)
        direction = rng.normal(size=weights.shape) * 1e-5
        ahead, behind = values_of(criterion, np.vstack([weights + direction, weights - direction])).reshape(
            2, 2
        )
        scale = np.abs(gradients * direction).sum(axis=1).max()
        np.testing.assert_allclose(
            (gradients * direction).sum(axis=1), (ahead - behind) / 2, atol=1e-4 * scale
        )
        assert_lowers_for_cuda(lambda inner, w: (inner.gradient(w), inner.cut(w)), criterion, chunk)
    if traits.convex:
        at_weights, gradients = jax.jit(lambda inner, w: inner.cut(w))(criterion, weights)
        planes = at_weights[:, None] + np.einsum("wn,wmn->wm", gradients, masks - weights[:, None])
        assert below(planes, values)


def check_plant_derivatives(build, *data, seed=0, rtol=1e-5):
    """`build(*data)` gives a criterion, and works under `jit`, `grad` and `vmap` with respect to `data`.

    Each array is moved in proportion to its entries, so zeros stay zeros, and a symmetric one stays so.
    The references are criteria built from concrete arrays.
    """
    rng = np.random.default_rng(seed)
    data = [np.asarray(array, float) for array in data]
    weights = rng.uniform(0.3, 0.9, (2, build(*data).size))

    def direction(array):
        step = rng.normal(size=array.shape) * array
        return (step + step.T) / 2 if array.ndim == 2 and np.array_equal(array, array.T) else step

    def traced(*arrays):
        return build(*arrays)(weights).sum()

    def concrete(*arrays):
        return values_of(build(*arrays), weights).sum()

    # The plant itself, then each array in turn a little ahead and a little behind.
    steps, plants = [1e-5 * direction(array) for array in data], [data]
    for index, step in enumerate(steps):
        plants += [[*data[:index], data[index] + sign * step, *data[index + 1 :]] for sign in (1, -1)]
    expected = np.array([concrete(*plant) for plant in plants])
    together = jax.jit(jax.vmap(jax.value_and_grad(traced, argnums=range(len(data)))))
    values, gradients = together(*map(np.stack, zip(*plants, strict=True)))
    np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-10)
    for gradient, step, (ahead, behind) in zip(gradients, steps, expected[1:].reshape(-1, 2), strict=True):
        terms = np.asarray(gradient[0]) * step
        tolerance = rtol * np.abs(terms).sum() + 1e-13 * abs(ahead)
        np.testing.assert_allclose(terms.sum(), (ahead - behind) / 2, rtol=0, atol=tolerance)
