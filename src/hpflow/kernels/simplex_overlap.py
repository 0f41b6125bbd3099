"""Integrals over the intersections of the cells of two simplicial meshes.

The smaller cell of a pair is cut by the faces of the larger, one at a time, into simplices. Each
corner of such a piece is a row of 2 (d + 1) numbers: its barycentric coordinates in the larger
cell, then in the smaller. A cut compares one coordinate with zero and interpolates the rows, so
there is no tolerance, and faces that coincide only give pieces of no volume.
"""

from typing import TypeAlias

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.jit import kernel, subroutine
from hpflow.kernels.simplex_cells import determinant
from hpflow.kernels.simplex_search import Tree, cells_meeting, set_barycentric, set_frame

Cells: TypeAlias = tuple[Floats, Ints, Floats]  # vertices, cells, volumes
Recurrence: TypeAlias = tuple[Floats, Floats, Ints]

_MOST_PIECES = 1 + 3 + 9 + 27 + 81  # each of four cuts turns a tetrahedron into three at most


@subroutine
def _cut(pieces: Floats, piece: int, face: int, end: int, order: Ints) -> int:
    """Append the simplices of the part of a piece where one coordinate is positive.

    With k corners inside and m outside, that part is a product of simplices. Its vertex (i, 0) is
    inner corner i, and (i, j) is the cut on the edge from there to outer corner j. Each staircase
    from (0, 0) to (k - 1, m) is one simplex. Returns the new end of the list.
    """
    corners, width = pieces.shape[1:]
    inside = outside = 0
    for i in range(corners):
        if pieces[piece, i, face] > 0:
            order[inside] = i
            inside += 1
        else:
            outside += 1
            order[corners - outside] = i
    for stairs in range(1 << (corners - 1) if inside else 0):
        if (stairs & 1) + (stairs >> 1 & 1) + (stairs >> 2) != outside:
            continue
        j = 0
        for step in range(corners):
            here = order[step - j]
            there, share = order[corners - max(j, 1)], 0.0
            if j:
                height = pieces[piece, here, face]
                share = height / (height - pieces[piece, there, face])
            for a in range(width):
                start = pieces[piece, here, a]
                pieces[end, step, a] = start + share * (pieces[piece, there, a] - start)
            j += stairs >> step & 1
        end += 1
    return end


@subroutine
def _intersect(pieces: Floats, order: Ints) -> tuple[int, int]:
    """Cut piece 0, a whole cell, down to the larger cell. Returns the range of the result."""
    corners = pieces.shape[1]
    crossed = 0
    for face in range(corners):
        least = most = pieces[0, 0, face]
        for i in range(1, corners):
            least, most = min(least, pieces[0, i, face]), max(most, pieces[0, i, face])
        if most <= 0:
            return 0, 0
        crossed |= (least < 0) << face
    first, last = 0, 1
    for face in range(corners):
        if crossed >> face & 1:
            end = last
            for piece in range(first, last):
                end = _cut(pieces, piece, face, end, order)
            first, last = last, end
    return first, last


@subroutine
def _set_modes(recurrence: Recurrence, points: Floats, first: int, count: int, out: Floats) -> None:
    """The first `count` modes at the barycentric points in the rows of `points` from `first`."""
    linear, square, earlier = recurrence
    for n in range(1, count):
        one, two = earlier[n, 0], earlier[n, 1]
        for q in range(points.shape[1]):
            u = v = 0.0
            for i in range(linear.shape[1]):
                u += linear[n, i] * points[first + i, q]
                v += square[n, i] * points[first + i, q]
            out[n, q] = u * out[one, q] - v * v * out[two, q]


@subroutine
def _place_rule(pieces: Floats, piece: int, rule: Floats, points: Floats, edges: Floats) -> float:
    """Map the rule's points into a piece, and return its share of the smaller cell's volume."""
    corners, width = pieces.shape[1:]
    for a in range(width):
        for q in range(len(rule)):
            total = 0.0
            for i in range(corners):
                total += rule[q, i] * pieces[piece, i, a]
            points[a, q] = total
    for i in range(corners - 1):
        for a in range(corners - 1):
            edges[i, a] = pieces[piece, i + 1, corners + a] - pieces[piece, 0, corners + a]
    return abs(determinant(edges, corners - 1))


def overlap_space(polynomials: Floats, rule: Floats, moments: Floats) -> tuple[np.ndarray, ...]:
    """The work space of `add_overlap_moments`."""
    n_points, corners = rule.shape
    pieces = np.zeros((_MOST_PIECES, corners, 2 * corners))
    pieces[0, :, corners:] = np.eye(corners)
    return (
        *(np.empty(size, np.int64) for size in (len(polynomials), corners)),
        pieces,
        *(np.empty(shape) for shape in ((4, 3), (4, 3), (3, 3), (2 * corners, n_points), n_points)),
        *(np.ones((data.shape[2], n_points)) for data in (polynomials, moments)),
    )


@kernel
def add_overlap_moments(
    tree: Tree,
    source: Cells,
    polynomials: Floats,
    target: Cells,
    target_boxes: Floats,
    chosen: Ints,
    recurrence: Recurrence,
    rule: Floats,
    weights: Floats,
    moments: Floats,
    work: tuple[np.ndarray, ...],
) -> None:
    """Add (f, mode) on the chosen target cells to `moments`.

    f has the `polynomials` on the source cells. Both arrays are (cells, components, modes).
    """
    corners, n_points = rule.shape[1], len(rule)
    n_source, n_target = polynomials.shape[2], moments.shape[2]
    found, order, pieces, source_frame, target_frame, edges = work[:6]
    points, values, source_modes, target_modes = work[6:]
    whole = pieces[0]
    for t in chosen:
        set_frame(target[0], target[1], t, target_frame)
        for k in range(cells_meeting(tree, target_boxes[t], found)):
            s = found[k]
            if source[2][s] < target[2][t]:
                volume, source_row = source[2][s], corners
                for i in range(corners):
                    set_barycentric(target_frame, source[0], source[1][s, i], whole, i)
            else:
                volume, source_row = target[2][t], 0
                set_frame(source[0], source[1], s, source_frame)
                for i in range(corners):
                    set_barycentric(source_frame, target[0], target[1][t, i], whole, i)
            first, last = _intersect(pieces, order)
            for piece in range(first, last):
                size = volume * _place_rule(pieces, piece, rule, points, edges)
                _set_modes(recurrence, points, source_row, n_source, source_modes)
                _set_modes(recurrence, points, corners - source_row, n_target, target_modes)
                for c in range(moments.shape[1]):
                    for q in range(n_points):
                        values[q] = 0.0
                    for n in range(n_source):
                        for q in range(n_points):
                            values[q] += polynomials[s, c, n] * source_modes[n, q]
                    for n in range(n_target):
                        total = 0.0
                        for q in range(n_points):
                            total += weights[q] * values[q] * target_modes[n, q]
                        moments[t, c, n] += size * total
