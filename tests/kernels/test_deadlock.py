"""A user's JAX function finishes, however large the stacks of matrices that it hands to LAPACK."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import snd_jax as snd
from snd_jax.kernels.deadlock import CAN_HANG, SHARED_FROM, deadlock_free
from snd_jax.kernels.pytree import Leaf, pytree
from tests.processes import python

can_hang = pytest.mark.skipif(not CAN_HANG, reason="this JAX shares out a stack without waiting in the pool")
ROWS = np.random.default_rng(0).normal(size=(6, 40))


def most_operations(function, *arguments):
    """About the most work that one LAPACK call of the program is given in a stack of several matrices."""
    text = jax.jit(function).lower(*arguments).as_text()
    calls = re.findall(r"@lapack_.*: \(tensor<([\dx]+)x[fc]", text)
    shapes = [[int(size) for size in call.split("x")] for call in calls]
    assert shapes
    return max(math.prod(shape) * shape[-1] * (math.prod(shape[:-2]) > 1) for shape in shapes)


def log_det(mask):
    return -jnp.linalg.slogdet(jnp.eye(40) + (ROWS.T * mask) @ ROWS)[1]


@pytree
class Trace(snd.criteria.Criterion):
    rows: Leaf
    size = 6

    def score(self, masks):
        return jnp.einsum("bii->b", jnp.linalg.inv(jnp.eye(40) + (self.rows.T * masks[:, None]) @ self.rows))


@can_hang
@pytest.mark.parametrize("kind", ["custom", "subclass"])
def test_stacks_stay_small_under_the_users_own_vmap_and_grad(kind):
    criterion = snd.criteria.custom(log_det, 6) if kind == "custom" else Trace(jnp.asarray(ROWS))
    transformed = jax.vmap(jax.vmap(jax.value_and_grad(criterion)))
    assert most_operations(transformed, np.ones((5, 7, 6))) < SHARED_FROM


@can_hang
def test_other_code_in_the_process_is_lowered_as_ever():
    assert most_operations(deadlock_free(jax.vmap(log_det)), np.ones((35, 6))) < SHARED_FROM
    assert most_operations(jax.vmap(log_det), np.ones((35, 6))) == 35 * 40**3


ROUTINES = {
    "cholesky": lambda a: jnp.linalg.cholesky(a @ a.mT),
    "solve": lambda a: jnp.linalg.solve(a, a.mT[..., :3]),
    "eigh": lambda a: jnp.linalg.eigh(a),
    "eig": lambda a: jnp.linalg.eigvals(a),
    "svd": lambda a: jnp.linalg.svd(a[..., :30], full_matrices=False),
    "qr": lambda a: jnp.linalg.qr(a[..., :30]),
    "schur": lambda a: lax.linalg.schur(a),
}


@can_hang
@pytest.mark.parametrize("name", ROUTINES)
def test_groups_give_what_the_whole_stack_gives(name):
    stack, routine = np.random.default_rng(1).normal(size=(3, 3, 40, 40)), ROUTINES[name]
    assert most_operations(deadlock_free(routine), stack) < SHARED_FROM
    found, expected = jax.jit(deadlock_free(routine))(stack), jax.jit(routine)(stack)
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-9), found, expected)


# Without the groups, this waits for ever on two cores. The alarm then ends the process.
HANGING = """
import faulthandler, os
faulthandler.dump_traceback_later(240, exit=True)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax, jax.numpy as jnp, numpy as np, snd_jax as snd
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
sensitivities = rng.normal(size=(100, 60, 3, 5))
information = np.einsum("stoi,stoj->stij", sensitivities, sensitivities)

def robust(mask, xp=jnp):
    return -xp.linalg.slogdet(np.eye(5) + xp.einsum("t,stij->sij", mask, information))[1].mean()

criterion = snd.criteria.custom(robust, 60, convex=True, monotone=True)
for _ in range(5):
    masks = 1.0 * (rng.random((2000, 60)) < 0.8)
    assert np.isclose(criterion(masks)[-1], robust(masks[-1], np))
"""


def test_a_robust_criterion_over_many_models_finishes():
    done = python("-c", HANGING)
    assert done.returncode == 0, done.stderr
