"""The smoother: an incomplete factorisation of the sparse model, applied without a matrix.

Cell interiors are condensed onto faces, faces onto edges and edges onto vertices, each by fast
diagonalisation. What remains is diagonal, but for lines across stretched cells, which are solved
exactly. So one step damps all that the degree-1 space misses, at any degree and aspect ratio,
for the cost of about one product with the operator.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from hpflow.arrays import Floats, Ints, Mask
from hpflow.kernels.arguments import pack
from hpflow.kernels.calls import Kernel
from hpflow.kernels.relaxation import Patches, eliminate, substitute
from hpflow.kernels.rows import put_rows, sparse_rows
from hpflow.kernels.sweeps import Split, Table, factors
from hpflow.kernels.unrolled import Unrolled
from hpflow.linalg.multigrid.entities import Entities, any_by_row
from hpflow.linalg.multigrid.model import Model
from hpflow.linalg.multigrid.walls import Replacement, Walls
from hpflow.reference.eigenbasis import eigenbasis
from hpflow.space.blocks import Layout, Pass, in_lanes, lane_count, layout, repay_unrolling
from hpflow.space.operators import Stiffness
from hpflow.space.space import Space

# Keeps a line definite when all that anchors it is lost to rounding.
_LINE_SHIFT = 1e-13


class Smoother:
    """An approximate inverse of `stiffness / unit`. Away from walls it treats components alike."""

    def __init__(
        self, stiffness: Stiffness, walls: Walls | None, model: Model, dtype: DTypeLike, unit: float
    ) -> None:
        space, pivots = stiffness.space, _pivots(stiffness, model)
        is_point = np.ones(space.size, bool)
        for group in itertools.chain(*model.entities[1:]):
            is_point[group.inner] = False
        self.scales = np.sqrt(pivots / unit).astype(dtype)
        points = np.flatnonzero(is_point)
        self._reciprocals = sparse_rows(points, points, (unit / pivots[points]).astype(dtype))
        self._lines = self._find_lines(model.links, pivots, walls)
        # Each step extends what is known to more unknowns, and then makes them meet the walls.
        self._steps: list[_Stage | Replacement] = []
        self._steps += walls.projection(is_point, is_point) if walls else []
        for groups, before, after in _in_order(model, space, is_point):
            self._steps.append(_stage(groups, space, before, dtype, unit))
            self._steps += walls.projection(after & ~before, after) if walls else []

    def apply(self, x: Floats) -> None:
        """Replace a residual (size, components) by its correction."""
        for step in reversed(self._steps):
            step.apply_transposed(x)
        if self._lines:
            self._lines.apply(x)
        self._reciprocals.update(x, 0, x)
        for step in self._steps:
            step.apply(x)

    def _find_lines(
        self, links: sparse.csr_array, pivots: Floats, walls: Walls | None
    ) -> Lines | None:
        return Lines(linked(links), links, pivots, walls) if links.nnz else None


def _pivots(stiffness: Stiffness, model: Model) -> Floats:
    """The model's, and the true diagonal for the few unknowns of entities that hang in part."""
    pivots = np.zeros(stiffness.space.size)
    for group in itertools.chain(*model.entities):
        pivots[group.inner] = group.pivots
    if (unmodelled := pivots == 0).any():
        pivots[unmodelled] = stiffness.diagonal().reshape(len(pivots), -1)[unmodelled].mean(axis=1)
    return pivots


def linked(links: sparse.csr_array) -> Mask:
    is_linked = np.zeros(links.shape[0], bool)
    is_linked[np.concatenate(links.nonzero())] = True
    return is_linked


class Lines:
    """Applies D (D + links)^-1, so that the division by the pivots D that follows solves them."""

    def __init__(
        self, is_linked: Mask, links: sparse.csr_array, pivots: Floats, walls: Walls | None
    ) -> None:
        self._unknowns = np.flatnonzero(is_linked)
        self._roots = np.sqrt(pivots[self._unknowns, None])
        scaled = links[self._unknowns][:, self._unknowns] / self._roots / self._roots.T
        matrix = scaled + scaled.T + (1 + _LINE_SHIFT) * sparse.eye_array(len(self._roots))
        self._basis = None
        if walls and len((own := walls.pointwise.on(is_linked)).bound):
            self._basis = own.basis()
            widened = sparse.kron(matrix, sparse.eye_array(walls.components), "csr")
            matrix = self._basis.T @ widened @ self._basis
        self._solve = self._inverse(matrix)

    def _inverse(self, matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
        from scipy.sparse.linalg import splu

        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve

    def apply(self, x: Floats) -> None:
        residual = x.take(self._unknowns, axis=0) / self._roots
        if self._basis is None:
            solution = self._solve(residual)
        else:
            solution = self._basis @ self._solve(self._basis.T @ residual.ravel())
        put_rows(x, self._unknowns, solution.reshape(residual.shape) * self._roots)


@dataclass(frozen=True, eq=False)
class _Stage:
    """All cells, all faces or all edges."""

    rank: int
    layout: Layout
    patches: list[Patches]
    constants: list[tuple[Unrolled, ...]]
    _passes: dict[tuple[object, int], Pass] = field(default_factory=dict, init=False)

    def apply_transposed(self, x: Floats) -> None:
        target = self.layout.target(x)
        self._run(eliminate, x, target)
        self.layout.finish(target)

    def apply(self, x: Floats) -> None:
        self._run(substitute, x, self.layout.source(x), self.layout.target(x))

    def _run(self, family: Callable[..., Kernel], x: Floats, *vectors: Split) -> None:
        c = x.shape[1]
        if (family, c) not in self._passes:
            kernels = [family(rank=self.rank, components=c, constants=k) for k in self.constants]
            groups = zip(kernels, map(pack, self.patches), strict=True)
            room = 2 * c * max(own.table.modes for own in self.patches)
            self._passes[family, c] = Pass(self.layout, room, groups)
        self._passes[family, c](*vectors)


def _in_order(
    model: Model, space: Space, is_point: Mask
) -> Iterator[tuple[list[Entities], Mask, Mask]]:
    """Entities of one rank whose rims are known, with the unknowns known before and after them.

    Edges come first, then faces, then cells, except that a rim which hangs waits for its masters.
    Should masters hang on each other in a circle, the lowest rank goes ahead without them.
    """
    waiting, is_known, pattern = model.entities[1:-1], is_point, abs(space.dependent)
    while any(waiting):
        is_late = np.concatenate([~is_known, pattern @ ~is_known > 0, [False]])
        ready = [[_is_ready(group, is_late) for group in groups] for groups in waiting]
        if not any(rows.any() for masks in ready for rows in masks):
            for rows in next(masks for masks in ready if masks):
                rows[:] = True
        for rank, masks in enumerate(ready):
            pairs = list(zip(waiting[rank], masks, strict=True))
            waiting[rank] = [group[~rows] for group, rows in pairs if not rows.all()]
            if stage := [group[rows] for group, rows in pairs if rows.any()]:
                before, is_known = is_known, is_known.copy()
                for group in stage:
                    is_known[group.inner] = True
                yield stage, before, is_known
    if model.entities[-1]:
        yield model.entities[-1], is_known, np.ones_like(is_known)


def _is_ready(group: Entities, is_late: Mask) -> Mask:
    rim = _inner_first(group.degree)[group.pivots[0].size :]
    return ~any_by_row(is_late[group.dofs.reshape(len(group.dofs), -1)[:, rim]])


def _stage(
    groups: list[Entities], space: Space, is_known: Mask, dtype: DTypeLike, unit: float
) -> _Stage:
    dependent = space.dependent
    if dependent.nnz:
        dependent = dependent @ sparse.diags_array(is_known.astype(float))
    orders = [_inner_first(group.degree) for group in groups]
    numbering = [
        (
            group.dofs.reshape(-1, len(order))[:, order],
            group.signs.reshape(-1, len(order))[:, order],
        )
        for group, order in zip(groups, orders, strict=True)
    ]
    places = layout(numbering, space.size, dependent, dtype)
    patches = zip(groups, places.tables, orders, strict=True)
    are_large = repay_unrolling([group.dofs for group in groups])
    constants = [
        _unrolled(g.degree) if large else () for g, large in zip(groups, are_large, strict=True)
    ]
    return _Stage(
        groups[0].rank, places, [_patches(*parts, dtype, unit) for parts in patches], constants
    )


def _unrolled(degree: tuple[int, ...]) -> tuple[Unrolled, ...]:
    bases = [eigenbasis(k) for k in degree]
    return (
        Unrolled([basis.to_hierarchical for basis in bases]),
        Unrolled([basis.from_hierarchical for basis in bases]),
    )


def _inner_first(degree: tuple[int, ...]) -> Ints:
    on_rim = (np.indices([k + 1 for k in degree]) < 2).any(axis=0)
    return np.argsort(on_rim.ravel(), kind="stable")


def _patches(group: Entities, table: Table, order: Ints, dtype: DTypeLike, unit: float) -> Patches:
    bases, lanes = [eigenbasis(k) for k in group.degree], lane_count(dtype)
    shape, inner = group.dofs.shape[1:], group.pivots[0].size
    modes = np.unravel_index(order[:inner], shape)
    neighbours = [
        np.ravel_multi_index((*modes[:axis], 0 * modes[axis] + end, *modes[axis + 1 :]), shape)
        for axis in range(group.rank)
        for end in (0, 1)
    ]
    coupling = np.hstack([basis.coupling[j - 2] for basis, j in zip(bases, modes, strict=True)])
    return Patches(
        table,
        order,
        inner,
        factors([basis.to_hierarchical for basis in bases], dtype),
        factors([basis.from_hierarchical for basis in bases], dtype),
        np.column_stack(neighbours),
        coupling.astype(dtype),
        in_lanes(group.strengths / unit, lanes, dtype),
        in_lanes(unit / group.pivots, lanes, dtype),
    )
