"""Cells packed into the lanes of vector registers, and shared among threads without races.

A thread takes a share of consecutive blocks. An unknown belongs to the first share that touches it.
For the others it has a copy past the end of the vector, beside their hanging unknowns and their
zero. One sparse matrix fills that tail before a kernel, and its transpose folds it back in after.
"""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from hpflow import runtime
from hpflow.arrays import Floats, Ints, ragged_range
from hpflow.kernels import team
from hpflow.kernels.arguments import Packed, pack
from hpflow.kernels.calls import Kernel
from hpflow.kernels.lanes import interleave, redirect
from hpflow.kernels.rows import Rows, sparse_rows
from hpflow.kernels.sweeps import Split, Table
from hpflow.kernels.trace import VECTOR_BYTES

# Below this many coefficients, handing a thread its share takes longer than the work.
_LEAST_SHARE = 15_000
# Cores differ in speed, so on large meshes some work is kept for whichever thread is done first.
_ROUNDS, _LEAST_FOR_ROUNDS = (0.8, 0.2), 250_000
LEAST_UNROLLED = 100_000  # coefficients
_LONGEST_UNROLLED = 17  # modes per axis; longer lines overflow the registers
_CACHE_LINE = 64
_per_thread = threading.local()

Run = tuple[int, tuple[int, int]]  # a batch, and a range of its blocks


def lane_count(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def in_lanes(data: NDArray, lanes: int, dtype: DTypeLike) -> NDArray:
    """(cells, ...) as (blocks, numbers, lanes). Spare lanes get the last cell."""
    data = data.reshape(len(data), -1)
    full, rest = divmod(len(data), lanes)
    packed = np.empty((full + (rest > 0), data.shape[1], lanes), dtype)
    packed[:full] = data[: full * lanes].reshape(full, lanes, data.shape[1]).transpose(0, 2, 1)
    if rest:
        packed[-1, :, :rest] = data[-rest:].T
        packed[-1, :, rest:] = data[-1:].T
    return packed


def _scratch(shares: int, vectors: int, dtype: DTypeLike) -> Floats:
    """A row of work space for each share, on cache lines of its own. The next call reuses it."""
    length = -(-vectors * VECTOR_BYTES // _CACHE_LINE) * _CACHE_LINE
    if len(getattr(_per_thread, "memory", ())) < (size := shares * length):
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        _per_thread.memory = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
    return _per_thread.memory[:size].view(dtype).reshape(shares, -1)


def repay_unrolling(tables: Sequence[Ints]) -> list[bool]:
    """For each batch's dofs, whether it holds enough of the work for a kernel of its own."""
    least = max(LEAST_UNROLLED, sum(table.size for table in tables) / 4)
    return [table.size >= least and max(table.shape[1:]) <= _LONGEST_UNROLLED for table in tables]


def share_out(shapes: Sequence[tuple[int, int]], lanes: int) -> list[list[Run]]:
    """The runs of each share, given each batch's (cells, modes). Threads take them in order."""
    counts = np.array([-(-cells // lanes) for cells, _ in shapes], np.int64)
    costs = np.array([modes * lanes for _, modes in shapes], np.int64)
    total, starts = int(counts @ costs), np.cumsum(counts * costs) - counts * costs
    threads = max(1, min(runtime.thread_count(), total // _LEAST_SHARE))
    rounds = _ROUNDS if threads > 1 and total > threads * _LEAST_FOR_ROUNDS else (1.0,)
    marks = np.cumsum([0, *np.repeat(rounds, threads)])[:, None] * total / threads
    cuts = np.clip(np.rint((marks - starts) / costs), 0, counts).astype(int).tolist()
    return [
        [
            (batch, ends)
            for batch, ends in enumerate(zip(*cuts[t : t + 2], strict=True))
            if ends[0] < ends[1]
        ]
        for t in range(len(marks) - 1)
    ]


@dataclass(frozen=True, eq=False)
class Layout:
    """The numbering of some batches as the kernels read it."""

    size: int
    tables: list[Table]
    shares: list[list[Run]]
    tail_size: int
    fill: Rows  # the tail from the unknowns
    fold: Rows  # its transpose

    def source(self, x: Floats) -> Split:
        split = self.target(x)
        self.fill.update(split.tail, 0, x)
        return split

    def target(self, y: Floats) -> Split:
        return Split(y, np.zeros((self.tail_size, y.shape[1]), y.dtype), self.size)

    def finish(self, target: Split) -> None:
        self.fold.update(target.head, 1, target.tail)


class Pass:
    """A kernel for each batch of a layout, with the arguments that stay the same from call to call.

    A kernel takes a range of blocks, scratch of `vectors`, those arguments, and then the call's.
    """

    def __init__(self, places: Layout, vectors: int, batches: Iterable[tuple[Kernel, Packed]]):
        self._vectors, self._dtype, kernels = vectors, places.fill.weights.dtype, list(batches)
        self._shares = [
            [(pack(blocks), *kernels[batch]) for batch, blocks in runs] for runs in places.shares
        ]

    def __call__(self, *arguments: object) -> None:
        """Run over all cells, on all threads."""
        given, rooms = pack(*arguments), _scratch(len(self._shares), self._vectors, self._dtype)
        team.run(
            [
                [kernel.on(blocks, room, fixed, given) for blocks, kernel, fixed in runs]
                for runs, room in zip(self._shares, map(pack, rooms), strict=True)
            ]
        )


def layout(
    numbering: Sequence[tuple[Ints, Ints]],
    size: int,
    dependent: sparse.csr_array | None,
    dtype: DTypeLike,
    shares: list[list[Run]] | None = None,
) -> Layout:
    """Pack each batch's (dofs, signs), which have the meaning that they have in a CellBatch."""
    lanes = lane_count(dtype)
    if shares is None:
        shares = share_out([(len(dofs), dofs[0].size) for dofs, _ in numbering], lanes)
    tables = [_table(dofs, signs, lanes) for dofs, signs in numbering]
    copied = _redirect(tables, shares, size, 0 if dependent is None else dependent.shape[0])
    return Layout(size, tables, shares, len(copied), *_tail_rows(copied, dependent, size, dtype))


def _table(dofs: Ints, signs: Ints, lanes: int) -> Table:
    shape = -(-len(dofs) // lanes), dofs[0].size, lanes
    table = Table(
        np.empty(shape, np.int32), np.empty(shape, np.int8), shape[1], np.zeros(shape[0], np.int8)
    )
    for rows, fill, packed in ((dofs, -1, table.indices), (signs, 0, table.signs)):
        interleave(np.ascontiguousarray(rows, packed.dtype).reshape(len(rows), -1), fill, packed)
    return table


def _redirect(tables: list[Table], shares: list[list[Run]], size: int, hanging: int) -> Ints:
    """Point every share to its own copies, in place. Returns what each row of the tail copies."""
    gap = _CACHE_LINE // 4  # so that no two threads write to one cache line
    marks, count = np.full(size + hanging + 1, -1, np.int32), 0
    copied = np.empty(sum(table.indices.size for table in tables) + gap * len(shares), np.int32)
    for runs in shares:
        first = count
        for batch, ends in runs:
            indices, has_tail = tables[batch].indices, tables[batch].has_tail
            blocks = slice(*ends)
            count = redirect(indices[blocks], has_tail[blocks], size, first, count, marks, copied)
        copied[count : count + gap] = -1
        count += gap
    return copied[:count]


def _tail_rows(
    copied: Ints, dependent: sparse.csr_array | None, size: int, dtype: DTypeLike
) -> tuple[Rows, Rows]:
    """The matrix that fills the tail, and its transpose."""
    rows = np.flatnonzero((copied >= 0) & (copied < size))
    entries = [rows, copied[rows], np.ones(len(rows), dtype)]
    if dependent is not None and dependent.nnz:
        rows = np.flatnonzero(copied >= size)
        which = copied[rows] - size
        owner, step = ragged_range(np.diff(dependent.indptr)[which])
        places = dependent.indptr[which[owner]] + step
        hanging = rows[owner], dependent.indices[places], dependent.data[places].astype(dtype)
        entries = [np.concatenate(pair) for pair in zip(entries, hanging, strict=True)]
    rows, columns, weights = entries
    return sparse_rows(rows, columns, weights), sparse_rows(columns, rows, weights)
