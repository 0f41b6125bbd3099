"""Kernels get their arguments whole, and the team makes every call once."""

import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from hpflow.kernels import team, vectors
from hpflow.kernels.jit import kernel
from hpflow.kernels.rows import sparse_rows


class Scaled(NamedTuple):
    values: np.ndarray
    factor: float


@kernel
def weighted_corner(scaled, nested, nothing, is_negative) -> float:
    (row, column), extra = nested
    value = scaled.factor * scaled.values[row, column] + extra[len(extra) - 1]
    return -value if is_negative and nothing is None else value


@kernel
def count_call(counts, place) -> int:
    counts[place] += 1
    return place


@pytest.mark.parametrize(
    "values",
    [
        np.arange(12.0).reshape(3, 4),
        np.arange(12, dtype=np.float32).reshape(4, 3).T,
        np.arange(48, dtype=np.int8).reshape(6, 8)[::-2, 1::2],
    ],
)
def test_arguments_arrive_whole(values):
    nested = (np.int32(2), 1), np.array([0, 2**40])
    found = weighted_corner(Scaled(values, np.float32(0.5)), nested, None, np.True_)
    assert found == -(0.5 * float(values[2, 1]) + 2**40)


@pytest.mark.parametrize("wrong", [[1, 2], "text", np.zeros(2, complex), np.zeros(2, ">f8")])
def test_other_arguments_are_refused(wrong):
    with pytest.raises(TypeError, match="A kernel"):
        count_call(wrong, 0)


def counted(tasks, rounds, pause=0.0):
    """Whether each of the calls of some tasks is made once a round."""
    counts = np.zeros(3 * tasks, np.int64)
    work = [[count_call.later(counts, 3 * t + i) for i in range(t % 4)] for t in range(tasks)]
    places = [3 * t + i for t in range(tasks) for i in range(t % 4)]
    for _ in range(rounds):
        assert team.run(work) == sum(places)
        time.sleep(pause)
    return (counts == rounds * np.isin(np.arange(len(counts)), places)).all()


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("tasks", [0, 1, 2, 23])
def test_every_call_is_made_once(monkeypatch, threads, tasks):
    monkeypatch.setenv("HPFLOW_THREADS", str(threads))
    assert counted(tasks, rounds=500)
    assert counted(tasks, rounds=3, pause=0.02)  # the helpers fall asleep


def test_several_threads_may_ask_at_once(monkeypatch):
    monkeypatch.setenv("HPFLOW_THREADS", "3")
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(counted, [5, 6, 7, 8], [500] * 4))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_a_team_of_its_own(monkeypatch):
    monkeypatch.setenv("HPFLOW_THREADS", "3")
    assert counted(6, 10)
    child = multiprocessing.get_context("fork").Process(target=counted, args=(6, 10))
    child.start()
    child.join(60)
    assert child.exitcode == 0


@given(st.integers(0, 2**31), st.sampled_from([1, 50, 30_000]), st.integers(1, 3))
def test_rows_act_like_a_sparse_matrix(seed, size, width):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(size, size=(2, size))
    weights, x, y = random.normal(size=size), *random.normal(size=(2, size, width))
    own = random.choice([0, 1, -0.5])
    expected = y.copy()
    expected[rows] *= own
    expected += sparse.csr_array((weights, (rows, columns)), (size, size)) @ x
    sparse_rows(rows, columns, weights).update(y, own, x)
    np.testing.assert_allclose(y, expected, atol=1e-13)


@pytest.mark.parametrize("size", [0, 7, 300_001])
def test_vector_updates_in_mixed_precision(monkeypatch, size):
    monkeypatch.setenv("HPFLOW_THREADS", "3")
    random = np.random.default_rng(size)
    x, y = random.normal(size=size).astype(np.float32), random.normal(size=size)
    expected = 0.5 * y - 3 * x.astype(float)
    vectors.mix(y, 0.5, -3, x)
    np.testing.assert_allclose(y, expected, atol=1e-14)
    assert vectors.inner(x, y) == pytest.approx(x.astype(float) @ y, rel=1e-12)
