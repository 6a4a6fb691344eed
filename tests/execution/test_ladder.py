"""Chunks as a GPU takes them, computed on the CPU."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.execution import chunks, lanes


@pytest.fixture
def calls(monkeypatch):
    """Take the sizes of a GPU. Gives the number of rows of each call."""
    seen, real = [], lanes.map_lanes

    def recording(step, shared, parts):
        seen.extend(len(jax.tree.leaves(part)[0]) for part in parts)
        return real(step, shared, parts)

    for module in (chunks, lanes):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    monkeypatch.setattr(lanes, "map_lanes", recording)
    return seen


def scaled_sums(factor, rows):
    return factor * rows["left"].sum(axis=1), rows["right"] + 1


@pytest.mark.parametrize("most", [1, 16, 64, 2**11, 2**17, 2**18])
def test_any_batch_above_the_smallest_shape_is_at_least_half_wanted(calls, most):
    batches = np.unique(np.r_[1:5000, np.geomspace(5000, 2**21, 500).astype(int)])
    shapes = np.array([chunks.fitted(most, int(batch)) for batch in batches])
    turns = -(-batches // shapes)
    assert (2 * batches >= turns * shapes)[batches > shapes.min()].all()
    assert (turns <= 4)[shapes < most].all()
    assert shapes.max() == most
    assert len(set(shapes)) <= 5


def test_a_ceiling_that_is_the_batch_itself_gives_few_shapes(calls):
    assert {chunks.fitted(batch, batch) for batch in range(64, 1000)} == {64, 128, 256, 512}


def test_a_cpu_keeps_its_chunk():
    assert chunks.fitted(2048, 3) == 2048


@pytest.mark.parametrize(
    ("batch", "expected"), [(0, [64]), (5, [64]), (130, [64] * 3), (300, [512]), (513, [512] * 2)]
)
def test_every_row_gets_its_own_answer(calls, batch, expected):
    rng = np.random.default_rng(batch)
    rows = {"left": rng.normal(size=(batch, 3)), "right": np.arange(batch)}
    sums, numbers = lanes.map_rows(scaled_sums, np.float64(2), rows, 2**18)
    np.testing.assert_allclose(sums, 2 * rows["left"].sum(axis=1))
    np.testing.assert_array_equal(numbers, np.arange(batch) + 1)
    assert calls == expected


def test_a_traced_batch_is_cut_into_equal_chunks(calls):
    seen = []
    doubled = chunks.map_chunks(lambda rows: seen.append(len(rows)) or 2 * rows, np.arange(65.0), 64)
    np.testing.assert_array_equal(doubled, 2 * np.arange(65))
    assert seen == [33]


def test_one_part_is_started_before_the_last_is_fetched(monkeypatch):
    monkeypatch.setattr(lanes, "on_cpu", lambda: False)
    both = threading.Barrier(2, timeout=60)

    def fetch(output):
        both.wait()
        return jax.device_get(output)

    parts = [{"left": np.full((64, 3), value), "right": np.arange(64)} for value in (1.0, 2.0)]
    assert [sums[0] for sums, _ in lanes.map_lanes(scaled_sums, np.float64(2), parts, fetch)] == [6, 12]


def test_a_gpu_starts_the_next_item_while_the_caller_holds_the_last_answer(calls):
    started = [threading.Event() for _ in range(3)]
    answers = lanes.pipelined(lambda item: started[item].set() or 10 * item, range(3))
    assert next(answers) == 0
    assert started[1].wait(60)
    assert not started[2].is_set()
    assert list(answers) == [10, 20]


def test_a_program_does_not_wait_for_another_that_is_being_compiled():
    tracing, released = threading.Event(), threading.Event()

    def slow(shared, part):
        tracing.set()
        return part + released.wait(60)

    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(lanes.map_lanes, slow, None, [np.zeros(1)])
        assert tracing.wait(60)
        assert lanes.map_lanes(lambda _, part: part + 2, None, [np.zeros(1)]) == [2]
        released.set()
        assert waiting.result() == [1]


def test_a_cpu_takes_the_items_in_turn():
    done = []
    next(lanes.pipelined(done.append, range(3)))
    assert done == [0]


@pytest.mark.parametrize(
    "error",
    [
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: no room"),
        jax.errors.JaxRuntimeError("INTERNAL: CUDA error: out of memory"),
        ValueError("RESOURCE_EXHAUSTED: no room"),
        ValueError("Out of memory while trying to allocate 8 bytes."),
    ],
)
def test_each_way_of_running_out_of_memory_halves_the_chunks(monkeypatch, error):
    monkeypatch.setattr(chunks, "_halvings", 0)
    first = chunks.chunk_size(100)

    def work():
        if chunks.chunk_size(100) == first:
            raise error
        return chunks.chunk_size(100)

    assert chunks.retrying(work) == first // 2


@pytest.mark.parametrize("error", [ValueError("a bad shape"), snd.InputError("the stream 'Out of memory'")])
def test_other_errors_are_not_tried_again(error):
    def work():
        raise error

    with pytest.raises(type(error), match=str(error)):
        chunks.retrying(work)
