"""Searching a tree of boxes over simplices. `simplex.search.CellTree` describes its arrays."""

from typing import TypeAlias

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.jit import kernel, subroutine
from hpflow.kernels.simplex_cells import determinant

Tree: TypeAlias = tuple[Floats, Ints, Floats]


@subroutine
def _meets(boxes: Floats, i: int, box: Floats) -> bool:
    for a in range(box.shape[1]):
        if boxes[i, 0, a] >= box[1, a] or boxes[i, 1, a] <= box[0, a]:
            return False
    return True


@subroutine
def cells_meeting(tree: Tree, box: Floats, found: Ints) -> int:
    """List the cells whose boxes overlap this one, and return their number."""
    boxes, leaves, cell_boxes = tree
    node, count = 1, 0
    while node:
        is_near = _meets(boxes, node, box)
        if is_near and node < len(leaves):
            node *= 2
            continue
        for k in range(leaves.shape[1] if is_near else 0):
            cell = leaves[node - len(leaves), k]
            if cell >= 0 and _meets(cell_boxes, cell, box):
                found[count] = cell
                count += 1
        while node % 2:  # climb past right children, then move on to the sibling
            node //= 2
        node += node > 0
    return count


@subroutine
def set_frame(vertices: Floats, cells: Ints, cell: int, frame: Floats) -> None:
    """Fill a (4, 3) array with the inverse of a cell's edges from vertex 0, then that vertex."""
    d = vertices.shape[1]
    for i in range(3):
        for a in range(3):
            frame[i, a] = i == a
    for a in range(d):
        frame[3, a] = vertices[cells[cell, 0], a]
        for i in range(d):
            frame[i, a] = vertices[cells[cell, i + 1], a] - frame[3, a]
    scale = 1 / determinant(frame, d)
    u = frame[0, 0], frame[0, 1], frame[0, 2]
    v = frame[1, 0], frame[1, 1], frame[1, 2]
    w = frame[2, 0], frame[2, 1], frame[2, 2]
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        frame[0, a] = scale * (v[b] * w[c] - v[c] * w[b])
        frame[1, a] = scale * (w[b] * u[c] - w[c] * u[b])
        frame[2, a] = scale * (u[b] * v[c] - u[c] * v[b])


@subroutine
def set_barycentric(frame: Floats, points: Floats, point: int, out: Floats, row: int) -> None:
    """Write the point's coordinates in the frame's cell to the start of a row."""
    d = points.shape[1]
    out[row, 0] = 1.0
    for i in range(d):
        value = 0.0
        for a in range(d):
            value += frame[i, a] * (points[point, a] - frame[3, a])
        out[row, i + 1] = value
        out[row, 0] -= value


def search_space(cells: int, d: int) -> tuple[np.ndarray, ...]:
    """The work space of `locate_points`."""
    return np.empty(cells, np.int64), np.empty((2, d)), np.empty((4, 3)), np.empty((1, d + 1))


@kernel
def locate_points(
    tree: Tree,
    vertices: Floats,
    cells: Ints,
    points: Floats,
    margin: float,
    owners: Ints,
    barycentric: Floats,
    work: tuple[np.ndarray, ...],
) -> None:
    """For each point, the nearby cell in which its least barycentric coordinate is largest."""
    d = points.shape[1]
    found, box, frame, trial = work
    for p in range(len(points)):
        for a in range(d):
            box[0, a], box[1, a] = points[p, a] - margin, points[p, a] + margin
        best = -np.inf
        for k in range(cells_meeting(tree, box, found)):
            set_frame(vertices, cells, found[k], frame)
            set_barycentric(frame, points, p, trial, 0)
            least = trial[0, 0]
            for i in range(d):
                least = min(least, trial[0, i + 1])
            if least > best:
                best, owners[p] = least, found[k]
                for i in range(d + 1):
                    barycentric[p, i] = trial[0, i]
