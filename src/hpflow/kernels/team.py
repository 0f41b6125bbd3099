"""Threads that run kernels side by side, and meet within a microsecond.

An iteration hands out work every millisecond or so. Waking a thread that sleeps, and passing the
GIL to and fro, would take a good part of that. So helpers watch a board from machine code and take
calls from it themselves. They go to sleep only when nothing has come for a while.
"""

import atexit
import ctypes
import itertools
import os
import struct
import sys
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from hpflow import runtime
from hpflow.arrays import Floats, Ints
from hpflow.kernels.calls import Call
from hpflow.kernels.jit import kernel, subroutine
from hpflow.kernels.native import at, atomic_add, atomic_read, call, doubles, exchange, words

# Places on the board, a cache line apart. Tasks are counted down.
_UNTAKEN, _UNFINISHED, _JOB, _RESULTS, _DISMISSED = range(0, 80, 16)
_PATIENCE = 3000  # looks at the board, of about half a microsecond each
_END = bytes(8)


def run(tasks: Sequence[Sequence[Call]]) -> float:
    """Make each task's calls in order, on all threads, and add up their results."""
    if len(tasks) > 1 and (threads := runtime.free_threads()) > 1:
        team = _team(os.getpid(), threads - 1)
        if team.in_use.acquire(blocking=False):
            try:
                return team.run(tasks)
            finally:
                team.in_use.release()
    return sum([sum([own.entry(own.row) for own in task]) for task in tasks])


class _Team:
    def __init__(self, helpers: int) -> None:
        self.in_use = threading.Lock()
        self._board = np.zeros(_DISMISSED + 16, np.int64)
        self._watch = _watch.later(self._board, _pause_address())
        self._alarms = [threading.Lock() for _ in range(helpers)]
        self._helpers = [
            threading.Thread(target=self._help, args=[alarm], name="hpflow", daemon=True)
            for alarm in self._alarms
        ]
        for helper in self._helpers:
            helper.start()
        atexit.register(self._dismiss, os.getpid())

    def run(self, tasks: Sequence[Sequence[Call]]) -> float:
        """A job is the number of its tasks, where each starts, and then their rows."""
        rows = [b"".join([*(own.row for own in task), _END]) for task in tasks]
        starts = itertools.accumulate((len(row) // 8 for row in rows[:-1]), initial=len(rows) + 1)
        job = b"".join([struct.pack(f"{len(rows) + 1}q", len(rows), *starts), *rows])
        results = np.empty(len(rows))
        leading = _lead.later(self._board, np.frombuffer(job, np.int64), results, _pause_address())
        self._wake(len(rows) - 1)
        return leading()

    def _wake(self, count: int) -> None:
        for alarm in self._alarms[:count]:
            if alarm.locked():
                alarm.release()

    def _help(self, alarm: threading.Lock) -> None:
        while alarm.acquire() and not self._board[_DISMISSED]:
            self._watch()

    def _dismiss(self, process: int) -> None:
        """No helper may be in machine code when the interpreter frees it."""
        if process == os.getpid():
            self._board[_DISMISSED] = 1
            self._wake(len(self._alarms))
            for helper in self._helpers:
                helper.join()


@cache
def _team(process: int, helpers: int) -> _Team:
    """Keyed by the process, because a forked child inherits no threads."""
    return _Team(helpers)


@cache
def _pause_address() -> int:
    """The system's way to offer the core to others, so that waiting never keeps them from it."""
    if sys.platform == "win32":
        function = ctypes.WinDLL("kernel32").SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@subroutine
def _perform(board: Any, countdown: int) -> None:
    job = words(board[_JOB])
    task = job[0] - countdown
    row, total = at(job, job[1 + task]), 0.0
    while row[0]:
        total += call(row[0], row)
        row = at(row, row[1])
    doubles(board[_RESULTS])[task] = total
    atomic_add(at(board, _UNFINISHED), -1)


@subroutine
def _take_task(board: Any) -> bool:
    """False if there is none. The job is read only with a task in hand, which keeps it alive."""
    untaken = atomic_read(at(board, _UNTAKEN))
    if untaken > 0 and exchange(at(board, _UNTAKEN), untaken, untaken - 1):
        _perform(board, untaken)
    return untaken > 0


@kernel
def _watch(board: Ints, pause: int) -> None:
    own, idle = at(board, 0), 0
    while idle < _PATIENCE and not atomic_read(at(own, _DISMISSED)):
        idle = 0 if _take_task(own) else idle + 1
        call(pause, own)


@kernel
def _lead(board: Ints, job: Ints, results: Floats, pause: int) -> float:
    """Post a job and work on it. The first task stays here, where its data is in the cache."""
    own, count, total = at(board, 0), len(results), 0.0
    own[_JOB], own[_RESULTS], own[_UNFINISHED] = job.ctypes.data, results.ctypes.data, count
    atomic_add(at(own, _UNTAKEN), count - 1)
    _perform(own, count)
    while atomic_read(at(own, _UNFINISHED)):
        if not _take_task(own):
            call(pause, own)
    for result in results:
        total += result
    return total
