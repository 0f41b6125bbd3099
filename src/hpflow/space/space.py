"""The scalar space of continuous functions that are polynomials on each cell.

A cell's coefficients are gathered from the extended vector: the unknowns, then the values that
depend on them (at hanging nodes), then a zero. So kernels and solvers never see a constraint.
A field with c components is an array (size, c).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from hpflow.arrays import Floats, Index, Ints, Mask, group_rows
from hpflow.mesh.mesh import Mesh

Geometry = Literal["affine", "multilinear", "curved"]


@dataclass(frozen=True, eq=False)
class CellBatch:
    """Cells of one degree and one kind of geometry, along a space-filling curve.

    `dofs` is (cells, k_0 + 1, ..., k_(d-1) + 1) and points into the extended vector, with -1 for
    its zero. A cell that is its own periodic neighbour points to some entries twice.
    """

    cells: Ints
    degree: tuple[int, ...]
    geometry: Geometry
    points: tuple[int, ...]  # of the Gauss rule, per axis
    dofs: Ints
    signs: Ints

    def gather(self, extended: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The coefficients of these cells: (cells, k_0 + 1, ..., components)."""
        return extended.take(self.dofs[rows], axis=0) * self.signs[rows][..., None]


@dataclass(frozen=True, eq=False)
class Space:
    mesh: Mesh
    degrees: Ints  # (cells, d)
    batches: tuple[CellBatch, ...]
    entities: Ints  # for each unknown, the vertex, edge, face or cell of the skeleton that has it
    dependent: sparse.csr_array  # (dependent values, unknowns)

    @property
    def size(self) -> int:
        return len(self.entities)

    @property
    def extended_size(self) -> int:
        return self.size + self.dependent.shape[0] + 1

    def extend(self, values: Floats) -> Floats:
        return np.concatenate(
            [values, self.dependent @ values, np.zeros_like(values, shape=(1, *values.shape[1:]))]
        )

    def reduce(self, extended: Floats) -> Floats:
        """The transpose of `extend`."""
        if self.dependent.nnz == 0:
            return extended[: self.size]
        return extended[: self.size] + self.dependent.T @ extended[self.size : -1]

    def dot(self, a: Floats, b: Floats) -> float:
        """The inner product of two vectors over the unknowns."""
        return self.mesh.share.dot(a, b, self.entities)

    def add_up(self, pieces: Iterable[tuple[Ints, Floats]], components: int) -> Floats:
        """Sum pieces (dofs, values with their signs applied) into a vector over the unknowns."""
        from hpflow.kernels.rows import add_rows  # building a mesh needs no LLVM

        total = np.zeros((self.extended_size, components))
        for dofs, values in pieces:
            add_rows(total, dofs, values)
        return self.reduce(total)

    def unknowns(self, coefficients: Sequence[Floats]) -> Floats:
        """The unknowns of a function of this space, from its cell coefficients, batch by batch."""
        extended = np.zeros((self.extended_size, coefficients[0].shape[-1]))
        for batch, values in zip(self.batches, coefficients, strict=True):
            extended[batch.dofs] = values * batch.signs[..., None]
        return extended[: self.size]

    @cached_property
    def is_vertex(self) -> Mask:
        """Marks the hats, which sum to one."""
        return self.entities < self.mesh.skeleton.offsets[1]

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """Each cell's batch, and its row there."""
        batches, rows = np.empty((2, self.mesh.n_cells), np.int64)
        for number, batch in enumerate(self.batches):
            batches[batch.cells], rows[batch.cells] = number, np.arange(len(batch.cells))
        return batches, rows

    def on_sides(self, coarse_sides: Ints) -> Mask:
        """Marks the unknowns whose functions do not vanish on these coarse sides."""
        touched = self.mesh.coarse.topology.closure_of_sides(coarse_sides)
        return touched[self.mesh.skeleton.carriers][self.entities]

    def entity_dofs(self, cells: Ints, local: Ints, degree: int) -> tuple[Ints, Ints]:
        """The dofs and signs on the closures of cells' entities of one rank, padded to a degree.

        Both are (entities, degree + 1, ...), with the free axes in the cell's order.
        """
        shape = self.mesh.skeleton.cube
        rank = int(shape.ranks[local[0]]) if len(local) else 0
        dofs = np.full((len(cells), *[degree + 1] * rank), -1, np.int32)
        signs = np.ones(dofs.shape, np.int8)
        batches, rows = (place[cells] for place in self.places)
        for group in group_rows(np.column_stack([batches, local])):
            batch, codes = self.batches[batches[group[0]]], shape.codes[local[group[0]]]
            on_entity = [slice(degree + 1) if code == 2 else code for code in codes]
            for table, source in ((dofs, batch.dofs), (signs, batch.signs)):
                values = source[:, *on_entity][rows[group]]
                corner: Index = (group, *map(slice, values.shape[1:]))
                table[corner] = values
        return dofs, signs

    def subspace(self, keep: Mask, others: sparse.csr_array | None = None) -> Space:
        """The space of the kept unknowns. The rest are zero, or `others` times the kept ones."""
        kept, old_rows = np.flatnonzero(keep), self.dependent.shape[0]
        numbers = np.full(self.extended_size, -1, np.int32)
        numbers[kept] = np.arange(len(kept))
        numbers[self.size : -1] = len(kept) + np.arange(old_rows)
        dependent = self.dependent[:, kept] if old_rows else sparse.csr_array((0, len(kept)))
        if others is not None:
            rest = np.flatnonzero(~keep)
            numbers[rest] = len(kept) + old_rows + np.arange(len(rest))
            dependent = sparse.vstack([dependent + self.dependent[:, rest] @ others, others], "csr")
        batches = tuple(replace(batch, dofs=numbers[batch.dofs]) for batch in self.batches)
        return replace(self, batches=batches, entities=self.entities[kept], dependent=dependent)


def closure_degrees(dofs: Ints) -> Ints:
    """The highest mode along each axis of each table of `Space.entity_dofs`: (entities, rank)."""
    axes = range(1, dofs.ndim)
    degrees = np.empty((len(dofs), len(axes)), np.int64)
    for a in axes:
        degrees[:, a - 1] = (dofs >= 0).any(axis=tuple(b for b in axes if b != a)).sum(axis=1) - 1
    return degrees
