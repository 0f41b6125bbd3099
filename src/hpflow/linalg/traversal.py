"""Walks over a dissection that both factors share: who takes which fronts, and in which order."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpflow import progress, runtime
from hpflow.arrays import Floats, Ints
from hpflow.linalg.cells import CellSystem
from hpflow.linalg.dissection import FlatCells, Fronts, children, offsets

_CHUNK = 2**18  # entries of cell matrices per request: they are still in cache when they are used
_IMBALANCE = 1.06
_REPORTED_FLOPS = 2e9


@dataclass(frozen=True)
class Schedule:
    """Subtrees that threads take whole, and the nodes above them by level, from the bottom up."""

    subtrees: list[range]
    levels: list[list[int]]

    @property
    def stages(self) -> list[list[range]]:
        """Runs of nodes. Those of one stage do not depend on each other."""
        return [self.subtrees, *([range(n, n + 1) for n in level] for level in self.levels)]


def schedule(tree: Fronts, costs: Floats | Ints, least: float) -> Schedule:
    """Split the dearest subtree until the threads have equal work, or it costs under `least`."""
    totals, threads = np.concatenate([[0], np.cumsum(costs)]), runtime.thread_count()

    def entry(node: int) -> tuple[float, int, int]:
        first = node + 2 - 2 * int(tree.leaves[node])
        return float(totals[first] - totals[node + 1]), first, node

    subtrees, shared = [entry(len(costs) - 1)], []
    while -subtrees[0][0] > least and subtrees[0][1] < subtrees[0][2]:
        loads = [0.0] * threads
        for cost, _, _ in subtrees:
            heapq.heapreplace(loads, loads[0] - cost)
        if max(loads) * threads <= _IMBALANCE * sum(loads) or len(subtrees) > 16 * threads:
            break
        shared.append(subtrees[0][2])
        subtrees = sorted([*subtrees[1:], *map(entry, children(tree, shared[-1]))])
    heights: dict[int, int] = {}
    for node in sorted(shared):
        heights[node] = 1 + max(heights.get(child, -1) for child in children(tree, node))
    levels = [[n for n in heights if heights[n] == h] for h in sorted(set(heights.values()))]
    return Schedule([range(first, node + 1) for _, first, node in subtrees], levels)


def leaf_matrices(
    system: CellSystem, flat: FlatCells, tree: Fronts, nodes: range, chunk: int = _CHUNK
) -> Iterator[tuple[range, Floats, Ints]]:
    """Cut a subtree into runs of nodes, each with its leaves' matrices and where each starts."""
    leaves = nodes.start + np.flatnonzero(tree.leaves[nodes.start : nodes.stop] == 1)
    cells = tree.cells[leaves]
    areas = (flat.starts[cells + 1] - flat.starts[cells]) ** 2
    firsts = np.flatnonzero(np.diff(offsets(areas)[:-1] // chunk, prepend=-1))
    block_starts = offsets(np.array([len(block.dofs) for block in system.blocks]))
    bounds = [*leaves[firsts].tolist(), nodes.stop]
    for i, run in enumerate(np.split(np.arange(len(cells)), firsts[1:])):
        order = np.argsort(cells[run])
        ordered = cells[run[order]].astype(np.int64)
        cuts = np.searchsorted(ordered, block_starts)
        pieces = [
            np.ravel(system.blocks[b].matrices(ordered[cuts[b] : cuts[b + 1]] - block_starts[b]))
            for b in np.flatnonzero(np.diff(cuts)).tolist()
        ]
        matrices = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        starts, ends = np.empty(len(run), np.int64), offsets(areas[run[order]])
        if len(matrices) != ends[-1]:
            raise ValueError("The shape of a block's matrices does not match that of its dofs.")
        starts[order] = ends[:-1]
        yield range(bounds[i], bounds[i + 1]), np.ascontiguousarray(matrices, np.float64), starts


class Tally:
    """Reports the share of a long factorisation that is done."""

    def __init__(self, size: int, costs: Floats) -> None:
        self._size, self._costs, self._total = size, costs, float(costs.sum())
        self._done, self._shown = 0.0, -1

    def add(self, nodes: range) -> None:
        if self._total > _REPORTED_FLOPS:
            self._done += self._costs[nodes.start : nodes.stop].sum()
            if (percent := int(100 * self._done / self._total)) > self._shown:
                self._shown = percent
                progress.status(f"Factoring {self._size:,} unknowns: {percent}%")
