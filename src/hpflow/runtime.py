"""The machine: its threads and its memory.

Python code is threaded by `parallel_map`, and bare calls of kernels by `kernels.team`. Kernels
release the GIL, and BLAS is held to one thread meanwhile.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from hpflow.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 2**30
_this_thread = threading.local()


def thread_count() -> int:
    """HPFLOW_THREADS, or else the cores that this process may use."""
    if text := os.environ.get("HPFLOW_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"HPFLOW_THREADS is {text!r}. Set it to a whole number from 1.")
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_threads() -> int:
    """The threads that work which starts here may use: one, if it is part of a `parallel_map`."""
    return 1 if getattr(_this_thread, "is_working", False) else thread_count()


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by the process, because a forked child inherits no threads."""
    return ThreadPoolExecutor(workers, "hpflow")


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`[work(item) for item in items]` on all threads. A nested call runs on its own thread."""
    tasks = list(items)
    if len(tasks) < 2 or (threads := free_threads()) < 2:
        return [work(task) for task in tasks]
    results: dict[int, Result] = {}
    queue = iter(range(len(tasks)))

    def drain() -> None:
        _this_thread.is_working = True
        try:
            for i in queue:
                results[i] = work(tasks[i])
        finally:
            _this_thread.is_working = False
            list(queue)  # after a failure, leave the other threads nothing to start

    pool = _pool(os.getpid(), threads - 1)
    others = [pool.submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        drain()
    finally:
        for other in others:
            if not other.cancel():  # a thread that has not woken yet has nothing left to do
                other.result()
    return [results[i] for i in range(len(tasks))]


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold the BLAS libraries of NumPy and SciPy to one thread."""
    with _blas_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _blas_pools() -> Any:
    """Finding the libraries takes milliseconds, so it is done once."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the limit reaches it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def memory_limit() -> float:
    """The bytes that a run may use: HPFLOW_MEMORY_GB, or the machine's or container's memory."""
    if text := os.environ.get("HPFLOW_MEMORY_GB"):
        with suppress(ValueError):
            if float(text) > 0:
                return float(text) * 2**30
        raise InputError(f"HPFLOW_MEMORY_GB is {text!r}. Set it to a positive number.")
    return _installed_memory()


@cache
def _installed_memory() -> float:
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_MEMORY)


class MemoryLimitError(InputError):
    """The work was refused because it would not fit."""


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse work that needs more bytes than there are, before it starts."""
    if needed > (limit := memory_limit()):
        raise MemoryLimitError(
            f"{work} needs about {needed / 2**30:.3g} GB of memory, "
            f"and there are {limit / 2**30:.3g} GB. {remedy}"
        )
