"""A tree of boxes over the cells of a mesh, which finds the cells near a point or another cell."""

from functools import reduce

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.errors import InputError, format_point
from hpflow.kernels.simplex_search import locate_points, search_space
from hpflow.simplex.mesh import SimplexMesh

_LEAF_CELLS = 8
_OUTSIDE = 1e-9  # in barycentric coordinates


class CellTree:
    """A complete binary tree, split at medians, so its depth is the same on any grading.

    Node 1 is the root and node i has the children 2 i and 2 i + 1. `boxes` is (nodes, 2, d).
    The tree has its own copy of the cells, in its `order`, so that neighbours are close in memory.
    `leaves` lists the places of those under each node of the last level, padded with -1.
    """

    def __init__(self, mesh: SimplexMesh) -> None:
        slots = _median_leaves(mesh.centres)
        is_kept = ~_repeats(slots)
        self.mesh, self.order = mesh, slots[is_kept]
        self.leaves = np.where(is_kept, np.cumsum(is_kept).reshape(slots.shape) - 1, -1)
        self.cells = mesh.vertices, mesh.cells.take(self.order, 0), mesh.volumes[self.order]
        corners = [mesh.vertices.take(corner, 0) for corner in self.cells[1].T]
        self.cell_boxes = np.stack([reduce(np.minimum, corners), reduce(np.maximum, corners)], 1)
        # Padding stands for a cell of the same leaf.
        filled = np.where(is_kept, self.leaves, self.leaves.max(axis=1, keepdims=True))
        levels = [_merged(self.cell_boxes.take(filled, 0))]
        while len(levels[-1]) > 1:
            levels.append(_merged(levels[-1].reshape(-1, 2, 2, mesh.dimension)))
        self.boxes = np.concatenate([levels[-1], *reversed(levels)])

    @property
    def arrays(self) -> tuple[Floats, Ints, Floats]:
        return self.boxes, self.leaves, self.cell_boxes

    def in_mesh_order(self, rows: Floats) -> Floats:
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return rows.take(places, 0)

    def locate(self, points: Floats) -> tuple[Ints, Floats]:
        """A cell that holds each point, and the point's barycentric coordinates in it."""
        mesh, points = self.mesh, np.array(points, order="C")
        cells = np.full(len(points), -1, np.int64)
        barycentric = np.full((len(points), mesh.dimension + 1), -np.inf)
        margin = 1e-14 * np.abs(self.boxes[1]).max()
        work = search_space(len(mesh.cells), mesh.dimension)
        locate_points(self.arrays, *self.cells[:2], points, margin, cells, barycentric, work)
        cells = self.order[cells]
        allowed = _OUTSIDE + margin / mesh.diameters[cells]
        for lost in np.flatnonzero(~(barycentric.min(axis=1) >= -allowed))[:1]:
            raise InputError(f"The point {format_point(points[lost])} is outside {mesh.source}.")
        return cells, barycentric


def _median_leaves(centres: Floats) -> Ints:
    """Halve all nodes of a level at once. A few cells are repeated to give them equal sizes."""
    n_leaves = 2 ** ((len(centres) - 1) // _LEAF_CELLS).bit_length()
    slots = n_leaves * -(-len(centres) // n_leaves)
    order = (np.arange(slots) * len(centres) // slots)[None]
    axes = np.ascontiguousarray(centres[order[0]].T)[:, None]
    while len(order) < n_leaves:
        nodes, width = order.shape
        widest = np.ptp(axes[:, :, :: 1 + width // 64], axis=2).argmax(axis=0)
        halves = np.argpartition(axes[widest, np.arange(nodes)], width // 2, axis=1)
        places = (halves + width * np.arange(nodes)[:, None]).reshape(2 * nodes, -1)
        order, axes = order.take(places), axes.reshape(len(axes), -1).take(places, axis=1)
    return order


def _merged(boxes: Floats) -> Floats:
    """The box around each row of boxes."""
    lows, highs = boxes.transpose(2, 1, 0, 3)
    return np.stack([reduce(np.minimum, lows), reduce(np.maximum, highs)], axis=1)


def _repeats(leaves: Ints) -> np.ndarray:
    """All but one of the places that hold the same cell."""
    places = np.arange(leaves.size).reshape(leaves.shape)
    kept = np.empty(leaves.max() + 1, np.int64)
    kept[leaves] = places
    return kept[leaves] != places
