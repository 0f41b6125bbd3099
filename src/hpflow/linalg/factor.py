"""A multifrontal factor in the packed form of `kernels.fronts`, and solves with it."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hpflow import runtime
from hpflow.arrays import Floats, Ints
from hpflow.kernels import team
from hpflow.kernels.arguments import Packed, pack
from hpflow.kernels.rows import Rows, sparse_rows
from hpflow.kernels.substitution import rename, sweep
from hpflow.kernels.vectors import assign

_MOST_COLUMNS = 3  # more right-hand sides than this do not fit the registers


@dataclass(frozen=True)
class Piece:
    """Consecutive fronts of A = L U, which one thread sweeps. The last lies above all others.

    `lower` packs L and `upper` packs U^T. From its entry in `starts` on, each front lists its
    equations in `rows` and its unknowns in `columns`, pivots first. Both are `padded`.
    """

    starts: Ints
    pivots: Ints
    panel_starts: Ints
    lower: Floats
    upper: Floats
    rows: Ints
    columns: Ints


@dataclass(frozen=True)
class _Task:
    """A piece whose unknowns `outside` it have private rows in the solution, `copies`."""

    sweeps: dict[tuple[bool, bool], Packed]  # by (transposed, is_forward)
    outside: Ints
    copies: slice
    widest: int


@dataclass(frozen=True)
class _Stage:
    """Tasks that do not depend on each other, and the matrices to and from their copies."""

    tasks: list[_Task]
    fill: Rows
    fold: Rows

    def sweep(self, vectors: list[Packed], transposed: bool, is_forward: bool) -> None:
        fixed = [task.sweeps[transposed, is_forward] for task in self.tasks]
        team.run([[call] for call in map(sweep.on, fixed, vectors)])


class Factor:
    """Pieces in stages, from the leaves up. It takes over the pieces' arrays."""

    def __init__(self, size: int, stages: list[list[Piece]]) -> None:
        self.size, self._length, self.nbytes = size, size, 0
        names = np.arange(size, dtype=np.int32)
        self._stages = [_stage([self._isolate(piece, names) for piece in own]) for own in stages]

    def _isolate(self, piece: Piece, names: Ints) -> _Task:
        outside = piece.rows[piece.starts[-2] + piece.pivots[-1] : piece.starts[-1]].astype(int)
        copies = slice(self._length, self._length + len(outside))
        self._length, names[outside] = copies.stop, np.arange(copies.start, copies.stop)
        for unknowns in (
            [piece.rows] if piece.rows is piece.columns else [piece.rows, piece.columns]
        ):
            rename(unknowns[: piece.starts[-1]], names)
            entries = int(piece.panel_starts[-1] - piece.panel_starts[0])
            self.nbytes += unknowns.nbytes + entries * piece.lower.itemsize
        names[outside] = outside
        return _Task(_sweeps(piece), outside, copies, int(np.diff(piece.starts).max()))

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        """A^-1 b, or A^-T b, for b of shape (size,) or (size, columns)."""
        if b.ndim not in (1, 2) or len(b) != self.size:
            raise ValueError(f"The factor has {self.size} rows, but b has shape {b.shape}.")
        if b.size == 0:
            return np.zeros(b.shape)
        if (count := b.size // self.size) > _MOST_COLUMNS:
            groups = np.split(b, range(_MOST_COLUMNS, count, _MOST_COLUMNS), axis=1)
            return np.hstack([self.solve(group, transposed) for group in groups])
        x = np.empty((self._length, count))
        assign(x[: self.size], 1, np.ascontiguousarray(b, np.float64))
        x[self.size :] = 0
        vectors = [
            [pack(x, np.empty((task.widest + 4) * count), (0,) * count) for task in stage.tasks]
            for stage in self._stages
        ]
        for stage, own in zip(self._stages, vectors, strict=True):
            stage.sweep(own, transposed, is_forward=True)
            stage.fold.update(x, 1, x)
        for stage, own in zip(self._stages[::-1], vectors[::-1], strict=True):
            stage.fill.update(x, 0, x)
            stage.sweep(own, transposed, is_forward=False)
        return x[: self.size].reshape(b.shape)


def _stage(tasks: list[_Task]) -> _Stage:
    outside = np.concatenate([task.outside for task in tasks])
    copies, ones = np.arange(tasks[0].copies.start, tasks[-1].copies.stop), np.ones(len(outside))
    return _Stage(tasks, sparse_rows(copies, outside, ones), sparse_rows(outside, copies, ones))


def _sweeps(piece: Piece) -> dict[tuple[bool, bool], Packed]:
    layout, sweeps = (piece.starts, piece.pivots, piece.panel_starts), {}
    for transposed, is_forward in product((False, True), repeat=2):
        sources = piece.columns if transposed else piece.rows
        is_lower = is_forward != transposed
        panels, targets = (piece.lower, piece.rows) if is_lower else (piece.upper, piece.columns)
        sweeps[transposed, is_forward] = pack(*layout, panels, sources, targets, is_forward)
    return sweeps


def panel_lengths(sizes: Ints, pivots: Ints) -> Ints:
    """The entries of one packed triangle, per front."""
    columns, rows = pivots + 3 & -4, sizes + 3 & -4
    return columns * rows - columns * (columns - 4) // 2


def padded(unknowns: Ints) -> Ints:
    """A copy with room to read whole groups of four."""
    return np.concatenate([unknowns, np.zeros(3, np.int32)])


def aligned(length: int, dtype: np.dtype | type = np.float64) -> Floats:
    """An uninitialised array that starts on a cache line."""
    room = np.empty(length + 16, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][:length]


def require_room(needed: float, size: int) -> None:
    runtime.require_memory(
        needed,
        f"The direct factor of {size:,} unknowns",
        'Use method = "multigrid", fewer cells or a lower degree.',
    )
