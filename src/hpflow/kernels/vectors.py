"""Vector updates that make one pass over memory, on all threads, in mixed precision."""

import itertools
from typing import Any

import numpy as np

from hpflow import runtime
from hpflow.arrays import Floats
from hpflow.kernels import team
from hpflow.kernels.calls import Kernel
from hpflow.kernels.jit import kernel, summing_kernel

_LEAST_SHARE = 50_000  # numbers per thread, below which handing them out costs more than it saves


def equal_shares(size: int, least: int = _LEAST_SHARE) -> list[tuple[int, int]]:
    """range(size) cut into a part for each thread, of no less than `least`."""
    if size < 2 * least:
        return [(0, size)]
    parts = min(runtime.thread_count(), size // least)
    return list(itertools.pairwise(size * k // parts for k in range(parts + 1)))


def spread(loop: Kernel[..., Any], *arguments: Floats | float) -> float:
    """Run a kernel on equal parts of its arrays, flattened, and add up what it returns."""
    flat: list[Any] = [a.reshape(-1) if isinstance(a, np.ndarray) else float(a) for a in arguments]
    if len(shares := equal_shares(flat[0].size)) == 1:
        return loop.later(*flat)()
    pieces = [[a[i:j] if isinstance(a, np.ndarray) else a for a in flat] for i, j in shares]
    return team.run([[loop.later(*piece)] for piece in pieces])


@kernel
def _assign(y: Floats, factor: float, x: Floats) -> None:
    for i in range(len(y)):
        y[i] = factor * x[i]


@kernel
def _mix(y: Floats, own: float, factor: float, x: Floats) -> None:
    for i in range(len(y)):
        y[i] = own * y[i] + factor * x[i]


@kernel
def _multiply(y: Floats, factor: float, x: Floats, scales: Floats) -> None:
    for i in range(len(y)):
        y[i] = factor * x[i] * scales[i]


@kernel
def _divide(y: Floats, factor: float, x: Floats, scales: Floats) -> None:
    for i in range(len(y)):
        y[i] = factor * x[i] / scales[i]


@summing_kernel
def _inner(x: Floats, y: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += np.float64(x[i]) * y[i]
    return total


def assign(y: Floats, factor: float, x: Floats) -> None:
    """y = factor x."""
    spread(_assign, y, factor, x)


def mix(y: Floats, own: float, factor: float, x: Floats) -> None:
    """y = own y + factor x."""
    spread(_mix, y, own, factor, x)


def multiply(y: Floats, factor: float, x: Floats, scales: Floats) -> None:
    """y = factor x scales, entry by entry."""
    spread(_multiply, y, factor, x, scales)


def divide(y: Floats, factor: float, x: Floats, scales: Floats) -> None:
    """y = factor x / scales, entry by entry."""
    spread(_divide, y, factor, x, scales)


def inner(x: Floats, y: Floats) -> float:
    return spread(_inner, x, y)
