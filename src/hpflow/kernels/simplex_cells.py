"""The geometry of straight simplices in one to three dimensions."""

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.jit import kernel, subroutine

_ROUNDING = 2.0**-50
# Volumes are divided by squares of diameters, and must stay far from overflow and underflow.
_LEAST, _MOST = 1e-200, 1e200


@subroutine
def determinant(m: Floats, d: int) -> float:
    """Of the leading d by d block."""
    if d == 1:
        return m[0, 0]
    minor = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    if d == 2:
        return minor
    return (
        m[2, 0] * (m[0, 1] * m[1, 2] - m[0, 2] * m[1, 1])
        - m[2, 1] * (m[0, 0] * m[1, 2] - m[0, 2] * m[1, 0])
        + m[2, 2] * minor
    )


@kernel
def measure_cells(
    vertices: Floats, cells: Ints, determinants: Floats, diameters: Floats, edges: Floats
) -> int:
    """Sort each cell's vertices and measure it. Returns the first flat cell, or -1.

    `edges` is work space of the shape (3, 3).
    """
    d = vertices.shape[1]
    for c in range(len(cells)):
        for i in range(d):
            for j in range(i + 1, d + 1):
                a, b = cells[c, i], cells[c, j]
                cells[c, i], cells[c, j] = min(a, b), max(a, b)
        longest, extent = 0.0, 1.0
        for a in range(d):
            for i in range(d):
                edges[i, a] = vertices[cells[c, i + 1], a] - vertices[cells[c, 0], a]
        for i in range(d + 1):
            for j in range(i):
                square = 0.0
                for a in range(d):
                    square += (vertices[cells[c, i], a] - vertices[cells[c, j], a]) ** 2
                longest = max(longest, square)
        for a in range(d):
            width = 0.0
            for i in range(d):
                width = max(width, abs(edges[i, a]))
            extent *= width
        determinants[c], diameters[c] = determinant(edges, d), np.sqrt(longest)
        if not max(_ROUNDING * extent, _LEAST) < abs(determinants[c]) < _MOST:
            return c
    return -1
