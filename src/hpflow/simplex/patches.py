"""The mass matrix of the paper's space S_0, and the sum (2.2) of its vertex-patch solves."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels import simplex_patches as kernels
from hpflow.runtime import parallel_map, require_memory, thread_count
from hpflow.simplex.space import SimplexSpace

_WORK_PER_THREAD = 200_000  # matrix entries, below which a thread costs more than it saves
_CACHED_VERTICES = 1000


class PatchOperators:
    """Both act on the skeleton unknowns, and add to a vector that the caller owns.

    Neighbouring cells and patches add to the same entries, so every further thread has a vector
    of its own, from `scratch`.
    """

    def __init__(self, space: SimplexSpace) -> None:
        self.size = space.n_skeleton
        sizes = space.patch_sizes
        self._largest = int(sizes.max())
        self._starts, self._offsets = _running_sums(sizes), _running_sums(sizes * (sizes + 1) // 2)
        entries = int(self._offsets[-1])
        require_memory(
            8 * entries + 100 * space.size,
            f"The projection onto {space.size} unknowns",
            "Use fewer cells or a lower degree.",
        )
        threads = min(thread_count(), 1 + entries // _WORK_PER_THREAD)
        cuts = np.searchsorted(self._offsets, np.linspace(0, entries, threads + 1))
        self._shares = [slice(first, last + 1) for first, last in pairwise(cuts)]
        self._cells = [
            (
                *_localised(batch.skeleton, space.mesh.volumes[batch.cells]),
                batch.element.skeleton_mass,
            )
            for batch in space.batches
        ]
        self._members = np.empty(self._starts[-1], np.int32)
        self._packed = np.zeros(entries)
        self._factor(space)

    def scratch(self) -> Floats:
        return np.zeros((len(self._shares) - 1, self.size))

    def subtract_mass(self, x: Floats, out: Floats, scratch: Floats) -> None:
        def work(thread: int, target: Floats) -> None:
            for dofs, volumes, matrix in self._cells:
                first, last = (len(dofs) * (thread + k) // len(self._shares) for k in (0, 1))
                cells = dofs[first:last], volumes[first:last], matrix
                kernels.subtract_mass(*cells, x, target, np.zeros((2, len(matrix), kernels.LANES)))

        _accumulate(work, out, scratch)

    def add_corrections(self, residual: Floats, out: Floats, scratch: Floats) -> None:
        def work(thread: int, target: Floats) -> None:
            starts, offsets = (x[self._shares[thread]] for x in (self._starts, self._offsets))
            patches, rows = (starts, self._members, offsets), np.empty((2, self._largest))
            kernels.add_patch_solutions(*patches, self._packed, rows, residual, target)

        _accumulate(work, out, scratch)

    def _factor(self, space: SimplexSpace) -> None:
        mesh, tables = space.mesh, _padded_tables(space)
        corner_starts = np.zeros(len(mesh.vertices) + 1, np.int64)
        corners = np.empty(mesh.cells.size, np.int32)
        kernels.corners_by_vertex(mesh.cells.ravel(), corner_starts, corners)

        def work(share: slice) -> None:
            starts, offsets = self._starts[share], self._offsets[share]
            patches = (starts, self._members, offsets, self._packed)
            room = np.full(self.size, -1, np.int32), np.empty((2, tables[0].shape[1]), np.int64)
            kernels.assemble_patches(corner_starts[share], corners, *tables, *patches, *room)
            kernels.invert_patches(starts, offsets, self._packed, np.empty((2, self._largest)))

        parallel_map(work, self._shares)


def _localised(dofs: Ints, volumes: Floats) -> tuple[Ints, Floats]:
    """Cells that come in no order are sorted by vertex, or every step would wait for memory."""
    if len(dofs) < 2 or np.abs(np.diff(dofs[:, 0])).mean() < _CACHED_VERTICES:
        return dofs, volumes
    order = np.argsort(dofs[:, 0])
    return dofs.take(order, 0), volumes[order]


def _running_sums(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])


def _accumulate(work: Callable[[int, Floats], None], out: Floats, scratch: Floats) -> None:
    if not len(scratch):
        return work(0, out)

    def run(thread: int) -> None:
        if thread:
            scratch[thread - 1].fill(0)
        work(thread, scratch[thread - 1] if thread else out)

    parallel_map(run, range(len(scratch) + 1))
    for part in scratch:
        out += part


def _padded_tables(space: SimplexSpace) -> tuple[Ints, Ints, Floats, Floats, np.ndarray]:
    """The batches as one table of cells, since a patch may have cells of several."""
    mesh, batches = space.mesh, space.batches
    width = max(batch.element.n_skeleton for batch in batches)
    kinds = np.zeros(mesh.n_cells, np.uint8)
    dofs = batches[0].skeleton if len(batches) == 1 else np.zeros((mesh.n_cells, width), np.int32)
    masses = np.zeros((len(batches), width, width))
    in_patch = np.zeros((len(batches), mesh.dimension + 1, width), bool)
    for kind, batch in enumerate(batches):
        m = batch.element.n_skeleton
        masses[kind, :m, :m] = batch.element.skeleton_mass
        in_patch[kind, :, :m] = batch.element.patch_nodes
        if len(batches) > 1:
            kinds[batch.cells], dofs[batch.cells, :m] = kind, batch.skeleton
    return dofs, kinds, mesh.volumes, masses, in_patch
