"""Conforming meshes of intervals, triangles or tetrahedra."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from hpflow.arrays import Floats, Ints, Mask, chunks, label_rows
from hpflow.errors import InputError, format_point
from hpflow.fields import Field, Vector, scalar_field, vector_field
from hpflow.kernels.simplex_cells import measure_cells
from hpflow.runtime import require_memory
from hpflow.simplex import redgreen
from hpflow.simplex.element import parts

BYTES_PER_CELL = 400  # at the peak of building or refining a mesh


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Where the cells of a refined mesh come from: `leaf` is each one's red leaf."""

    coarse: SimplexMesh
    leaves: redgreen.Leaves
    leaf: Ints


@dataclass(frozen=True, eq=False)
class SimplexMesh:
    """`vertices` is (n, d), all in use. `cells` is (n_cells, d + 1), increasing along each row.

    `determinants` are those of the edges from vertex 0, and `diameters` the longest edges.
    `source` names the mesh in messages.
    """

    vertices: Floats
    cells: Ints
    determinants: Floats
    diameters: Floats
    source: str = "the mesh"
    ancestry: Ancestry | None = None

    def __repr__(self) -> str:
        return f"<SimplexMesh: {self.n_cells} cells in {self.dimension}D>"

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def n_cells(self) -> int:
        return len(self.cells)

    @cached_property
    def volumes(self) -> Floats:
        return np.abs(self.determinants) / math.factorial(self.dimension)

    @property
    def volume(self) -> float:
        return float(self.volumes.sum())

    @property
    def centres(self) -> Floats:
        return self.points(np.full((1, self.dimension + 1), 1 / (self.dimension + 1)))[:, 0]

    @property
    def levels(self) -> Ints:
        """The red refinements that led to each cell. A green cell has its parent's level."""
        if self.ancestry is None:
            return np.zeros(self.n_cells, np.int32)
        return self.ancestry.leaves.levels[self.ancestry.leaf]

    @property
    def coarse(self) -> SimplexMesh:
        return self.ancestry.coarse if self.ancestry else self

    def points(self, barycentric: Floats, cells: slice | Ints = slice(None)) -> Floats:
        """The same barycentric points (m, d + 1) in each of these cells, as (cells, m, d)."""
        corners = self.cells[cells].astype(np.intp)
        axes = np.empty((self.dimension, len(corners), len(barycentric)))
        for axis, coordinate in zip(axes, self.vertices.T, strict=True):
            np.matmul(coordinate[corners], barycentric.T, out=axis)
        return np.moveaxis(axes, 0, -1)

    def inverse_edges(self, cells: slice | Ints = slice(None)) -> Floats:
        """The matrices that turn derivatives along the edges from vertex 0 into gradients."""
        corners = self.vertices[self.cells[cells]]
        return np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def refined(self, times: int = 1, where: Field | Mask | None = None) -> SimplexMesh:
        """Red-green refinement, each time of the cells whose centre passes `where`, or of all.

        `where` may also be one truth value per cell. Cells that share a vertex stay within one
        level of each other.
        """
        if isinstance(times, bool) or not isinstance(times, Integral) or times < 0:
            raise InputError(f"times is {times!r}. Give a whole number from 0.")
        if where is None:
            _require_cells(self.n_cells * 2.0 ** min(self.dimension * times, 999))
        mesh = self
        for _ in range(times):
            if not (marked := mesh._passing(where)).any():
                break
            mesh = mesh._refined_once(marked)
        return mesh

    def scaled(self, factor: float) -> SimplexMesh:
        if not (isinstance(factor, Real) and 0 < factor < math.inf):
            raise InputError(f"scale is {factor!r}. Give a positive number.")
        return self._moved(self.vertices * factor)

    def warped(self, warp: Vector) -> SimplexMesh:
        """Move each vertex to the point that one field per axis gives."""
        return self._moved(vector_field(warp, self.dimension, "warp")(self.vertices))

    def _moved(self, vertices: Floats) -> SimplexMesh:
        if self.ancestry:
            raise InputError("A refined mesh cannot be moved. Scale or warp it first.")
        mesh = measured(vertices, self.cells, self.source)
        check_overlaps(mesh)
        return mesh

    def _passing(self, where: Field | Mask | None) -> Mask:
        if where is None:
            return np.ones(self.n_cells, bool)
        if not isinstance(where, np.ndarray):
            return scalar_field(where, "where")(self.centres) != 0
        if where.dtype != bool or where.shape != (self.n_cells,):
            raise InputError(
                f"where has {where.dtype} of shape {where.shape}. "
                f"Give one truth value for each of the {self.n_cells} cells, and refine once."
            )
        return where

    def _refined_once(self, marked: Mask) -> SimplexMesh:
        _require_cells(self.n_cells + 2**self.dimension * int(marked.sum()))
        before = self.ancestry or Ancestry(
            self, redgreen.Leaves.of(self.vertices, self.cells), np.arange(self.n_cells)
        )
        marked_leaves = np.bincount(before.leaf, marked) > 0
        leaves = redgreen.refined(before.leaves, marked_leaves)
        cells, leaf = redgreen.conforming_cells(leaves)
        return measured(leaves.vertices, cells, self.source, Ancestry(self.coarse, leaves, leaf))


def _require_cells(count: float) -> None:
    require_memory(BYTES_PER_CELL * count, f"A mesh of {count:.3g} cells", "Refine less.")


def measured(
    vertices: Floats, cells: Ints, source: str, ancestry: Ancestry | None = None
) -> SimplexMesh:
    """The mesh of these cells, none of which may be flat."""
    vertices, cells = np.array(vertices, float, order="C"), np.array(cells, np.int32, order="C")
    determinants, diameters = np.empty(len(cells)), np.empty(len(cells))
    flat = measure_cells(vertices, cells, determinants, diameters, np.empty((3, 3)))
    if flat >= 0:
        remedy = "Refine less: coordinates have 16 digits." if ancestry else "Move its vertices."
        raise InputError(
            f"Cell {flat} of {source}, at {format_point(vertices[cells[flat]].mean(axis=0))}, "
            f"has no volume that can be computed with. {remedy}"
        )
    return SimplexMesh(vertices, cells, determinants, diameters, source, ancestry)


def check_overlaps(mesh: SimplexMesh) -> None:
    """Refuse two cells on the same side of a face: they are repeated, folded or overlapping."""
    d, is_mirrored = mesh.dimension, mesh.determinants < 0
    faces = parts(d, d)  # with increasing vertices, a cell lies on alternating sides of these
    # Sorting hashes is quick, and equal ones are very rare unless the mesh is at fault.
    hashes = np.zeros((d + 1, mesh.n_cells), np.uint64)
    for part in chunks(mesh.n_cells, d + 1):
        corners = mesh.cells[part].T.astype(np.uint64)
        for i, (row, face) in enumerate(zip(hashes[:, part], faces, strict=True)):
            for corner in face:
                row *= np.uint64(len(mesh.vertices) | 1)
                row += corners[corner]
            row += row + (is_mirrored[part] ^ bool(i % 2))
    hashes.ravel().sort()
    if (hashes.ravel()[1:] != hashes.ravel()[:-1]).all():
        return
    sided = [np.c_[mesh.cells[:, face], is_mirrored ^ bool(i % 2)] for i, face in enumerate(faces)]
    labels, first = label_rows(np.concatenate(sided))
    for second in np.flatnonzero(first[labels] != np.arange(len(labels)))[:1]:
        one, other = sorted(np.array([first[labels[second]], second]) % mesh.n_cells)
        raise InputError(
            f"Cells {one} and {other} of {mesh.source} overlap, near "
            f"{format_point(mesh.centres[one])}: they lie on the same side of a shared face. "
            "Remove a repeated cell, or move the vertices so that no cell is folded over."
        )
