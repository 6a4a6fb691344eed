"""The fused GPU kernel, interpreted on the CPU: its values, its flags, its trial and the way back."""

import functools
import re

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax import selftest
from snd_jax.criteria.base import score_chunk
from snd_jax.criteria.steady import fused
from snd_jax.execution import compiler, lanes, trials
from snd_jax.kernels import fused as kernel
from snd_jax.selftest import plain

SIZE = 7
_rng = np.random.default_rng(0)
ROWS = np.vstack([np.eye(3), [[1, 1, 0], [1, -1, 0], [0, 2, 1], [1, 1, 1]]]) * _rng.uniform(0.5, 2, (SIZE, 1))
# The first two readings are nearly the same, so a design that relies on their difference is ill-conditioned.
NEARLY_ALIKE = np.vstack([[1, 1, 1], [1, 1 + 2e-6, 1], ROWS[[0, 1, 2, 4, 5]]])
MASKS = (np.arange(2**SIZE)[:, None] >> np.arange(SIZE) & 1).astype(bool)
CRITERIA = {
    "d": lambda: snd.criteria.d_optimal(ROWS, 1.0),
    "a with a prior": lambda: snd.criteria.a_optimal(ROWS, 1.0, prior=np.diag([0.5, 0, 0])),
    "g of some": lambda: snd.criteria.g_optimal(ROWS, 1.0, of=ROWS[3:5]),
    "kld": lambda: snd.criteria.kld(ROWS, 1.0, of=ROWS[:2], reference=0.3, shift=[0.2, 0]),
    "d in float32": lambda: snd.criteria.d_optimal(ROWS, 1.0, dtype="float32"),
}


@pytest.fixture(autouse=True)
def _unoptimised():
    jax.config.update("jax_disable_most_optimizations", True)


def form_of(criterion):
    return fused.fused_form(criterion.information, criterion.measure)


def interpreted(form, masks):
    return np.asarray(jax.jit(functools.partial(fused.fused_values, interpret=True))(form, masks))


@pytest.fixture
def card(monkeypatch):
    """Make the package want the kernel, with no trial held yet. A CPU cannot compile it."""
    monkeypatch.setattr(trials, "is_wanted", lambda: True)
    monkeypatch.setattr(trials, "_passed", set())
    monkeypatch.setattr(trials, "_failures", [])
    monkeypatch.setattr(lanes, "_programs", {})
    compiler.jit.cache_clear()
    yield
    compiler.jit.cache_clear()


@pytest.fixture
def launches(card, monkeypatch):
    """A card that interprets the kernel. Gives the number of masks of each launch that is traced."""
    seen, launch = [], kernel._launch

    def interpreting(body, masks, shared, dtype, interpret):
        seen.append(len(masks))
        return launch(body, masks, shared, dtype, True)

    monkeypatch.setattr(kernel, "_launch", interpreting)
    monkeypatch.setattr(fused, "_on_gpu", lambda on_gpu, _, masks: on_gpu(masks))
    return seen


@pytest.mark.parametrize("name", CRITERIA)
def test_every_design_gets_the_value_of_the_plain_form(name):
    criterion = CRITERIA[name]()
    expected = np.asarray(criterion(MASKS))
    assert 0 < np.isinf(expected).sum() < 100
    tolerance = 1e-5 if "float32" in name else 1e-12
    np.testing.assert_allclose(
        interpreted(form_of(criterion), MASKS), expected, rtol=tolerance, atol=tolerance
    )


def test_weights_and_a_batch_that_is_no_whole_number_of_blocks():
    weights = np.random.default_rng(1).random((kernel.BLOCK + 3, SIZE))
    expected = -np.linalg.slogdet(np.einsum("bn,ni,nj->bij", weights, ROWS, ROWS))[1]
    np.testing.assert_allclose(interpreted(form_of(CRITERIA["d"]()), weights), expected, atol=1e-12)


@pytest.mark.parametrize("difference", [2e-5, 1e-8], ids=["inaccurate", "taken for singular"])
def test_it_flags_the_designs_that_the_plain_form_flags(difference):
    criterion = snd.criteria.a_optimal(
        np.vstack([NEARLY_ALIKE[0], [1, 1 + difference, 1], NEARLY_ALIKE[2:]]), 1.0
    )
    expected = np.isnan(jax.jit(fused.plain_values)(criterion.information, criterion.measure, MASKS * 1.0))
    assert 0 < expected.sum() < 64
    np.testing.assert_array_equal(np.isnan(interpreted(form_of(criterion), MASKS)), expected)


def test_plants_and_measures_that_it_leaves_alone():
    assert form_of(snd.criteria.e_optimal(ROWS, 1.0)) is None
    assert form_of(snd.criteria.d_optimal(np.eye(kernel.MOST_UNKNOWNS + 1), 1.0)) is None


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="lowering then needs a card, or a named one")
@pytest.mark.parametrize("name", ["d", "a with a prior", "kld"])
def test_it_lowers_for_cuda_as_one_call(name):
    leaves, structure = jax.tree.flatten(form_of(CRITERIA[name]()))
    function = jax.jit(lambda masks, *arrays: fused.fused_values(structure.unflatten(arrays), masks))
    text = function.trace(MASKS, *leaves).lower(lowering_platforms=("cuda",)).as_text()
    reshapes = {"broadcast_in_dim", "reshape"}
    assert [name for name in re.findall(r"= stablehlo\.(\w+)", text) if name not in reshapes] == [
        "custom_call"
    ]


def test_ill_conditioned_designs_get_their_pivoted_values_from_the_host_and_in_a_program(launches):
    criterion = snd.criteria.a_optimal(NEARLY_ALIKE, 1.0)
    expected = list(map(plain.measured(np.trace, NEARLY_ALIKE), MASKS))
    np.testing.assert_allclose(criterion(MASKS), expected, rtol=1e-6)
    launches.clear()
    np.testing.assert_allclose(compiler.jit(score_chunk)(criterion, MASKS), expected, rtol=1e-6)
    assert launches == [2 * kernel.BLOCK, len(MASKS)]  # the trial for float masks, and the program
    assert trials.notes() == []


def test_a_derivative_goes_by_the_plain_form(launches):
    criterion, weights = CRITERIA["d"](), np.full((kernel.BLOCK, SIZE), 0.5)
    gradient = jax.jit(jax.grad(lambda point: criterion.score(point)[0]))(weights)
    np.testing.assert_allclose(gradient[0], -2 * np.diag(ROWS @ np.linalg.solve(ROWS.T @ ROWS, ROWS.T)))


def test_single_designs_under_vmap_do_not_take_a_block_each(launches):
    jax.eval_shape(jax.vmap(CRITERIA["d"]()), MASKS)
    assert launches == []


def test_a_program_for_the_cpu_gets_the_plain_form_beside_a_card(card, monkeypatch):
    monkeypatch.setattr(trials, "passes", lambda *_: True)
    values = compiler.jit(score_chunk)(CRITERIA["d"](), MASKS)
    np.testing.assert_allclose(
        values, list(map(plain.measured(plain.MEASURES["d"], ROWS), MASKS)), atol=1e-12
    )


def best_of_four():
    result = snd.solve(snd.Problem(CRITERIA["d"](), count=4), "enumerate")
    values = map(plain.measured(plain.MEASURES["d"], ROWS), MASKS[MASKS.sum(axis=1) == 4])
    assert (result.status, result.value) == ("optimal", pytest.approx(min(values), rel=1e-12))
    return " ".join(result.notes)


def test_a_kernel_that_passes_its_trial_is_used_and_not_mentioned(launches):
    assert "fused" not in best_of_four()
    assert len(launches) >= 2  # the trial, and the search


def test_a_kernel_that_does_not_compile_gives_way_and_the_result_says_so(card):
    assert "The fused GPU kernel could not be compiled or run" in best_of_four()


def test_a_kernel_that_is_wrong_gives_way_and_the_result_and_the_selftest_say_so(launches, monkeypatch):
    summed = kernel._summed

    def wrong(*arrays):
        entries, chosen = summed(*arrays)
        return [entry * (1 + 1e-7) for entry in entries], chosen

    monkeypatch.setattr(kernel, "_summed", wrong)
    assert "The fused GPU kernel disagreed with the plain form" in best_of_four()
    assert len(launches) == 1
    assert selftest.run_check("fused kernel").status == "mismatch"


def test_it_can_be_switched_off(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert trials.is_wanted()
    monkeypatch.setenv("SND_NO_FUSED_KERNEL", "1")
    assert not trials.is_wanted()
    assert selftest.run_check("fused kernel").status == "unavailable"
