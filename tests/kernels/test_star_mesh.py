"""The recorded eliminations, against the inverse of the Laplacian."""

import numpy as np
import pytest

from snd_jax.kernels.graph.plan import Plan
from snd_jax.kernels.pytree import on_device


def connected(seed):
    """A random tree with further edges, among them loops and parallel ones. Some have a dense core."""
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(2, 40))
    tree = [(node, rng.integers(node)) for node in range(1, nodes)]
    return np.array(tree + rng.integers(nodes, size=(rng.integers(4 * nodes), 2)).tolist()).T, nodes, rng


@pytest.mark.parametrize("seed", range(40))
def test_determinant_currents_and_parallel_conductances(seed):
    (source, target), nodes, rng = connected(seed)
    plan, conductances = Plan(source, target), rng.uniform(0.5, 2, len(source))
    incidence = (np.eye(nodes)[source] - np.eye(nodes)[target])[:, 1:]
    laplacian = incidence.T @ (conductances[:, None] * incidence)
    pivots = plan.pivots.on_host(conductances[:, None])
    assert np.log(pivots).sum() == pytest.approx(np.linalg.slogdet(laplacian)[1])

    feeds = rng.normal(size=nodes - 1)
    currents = plan.currents.on_host(np.concatenate([conductances, [-feeds.sum()], feeds])[:, None])[:, 0]
    expected = conductances * (incidence @ np.linalg.solve(laplacian, feeds))
    np.testing.assert_allclose(np.abs(currents), np.abs(expected), atol=1e-10)

    resistances = (incidence * np.linalg.solve(laplacian, incidence.T).T).sum(axis=1)
    inputs, loops = np.append(conductances, -7.0)[:, None], source == target
    expected = np.where(loops, -7, 1 / np.where(loops, 1, resistances) - conductances)
    np.testing.assert_allclose(plan.all_parallel.on_host(inputs)[:, 0], expected, atol=1e-10)
    some = rng.permutation(len(source))[:3]
    np.testing.assert_allclose(plan.parallel(some).on_host(inputs)[:, 0], expected[some], atol=1e-10)
    if seed < 2:
        np.testing.assert_allclose(on_device(plan.all_parallel)(inputs)[:, 0], expected, atol=1e-10)


def test_a_long_pipeline_takes_few_steps_more_than_its_operations_fill():
    line = np.arange(1, 2001)
    plan = Plan(np.concatenate([line - 1, line]), np.concatenate([line, 0 * line]))
    operands = plan.all_parallel.operands
    assert (operands != 1).any(axis=1).mean() > 0.8
