"""The dense fronts of a Cholesky factor: assembly, elimination, and packing for the solves.

A front of n unknowns is padded with zeros to `height`, a multiple of 8. It is stored by blocks of
BLOCK columns, each in Fortran order from its diagonal down, so a large front takes half a square.

Its factor is packed in panels of four columns, each a run of 4 x 4 tiles in Fortran order. The
first tile of a panel is the inverse of its diagonal block.
"""

from typing import Any

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.jit import kernel, subroutine
from hpflow.kernels.native import at, fortran
from hpflow.kernels.quads import filled, load, minus_product, store

BLOCK = 256
_ONE, _TWO = (0,), (0, 0)
_L, _N, _R, _T = map(ord, "LNRT")


@subroutine
def _column(j: int, height: int) -> int:
    """Entry (i, j) of a front is at this offset plus i."""
    top = j & -BLOCK
    return top * height - (top * (top - BLOCK) >> 1) + (j - top) * (height - top) - top


@subroutine
def _add_child(
    tree: Any, node: int, child: int, front: Any, update: Any, first: int, last: int, rows: Any
) -> None:
    """Add what a child's elimination left to columns `first` to `last` of its parent."""
    own, theirs = at(tree.unknowns, tree.starts[node]), at(tree.unknowns, tree.starts[child])
    height = tree.starts[node + 1] - tree.starts[node] + 7 & -8
    size, row = tree.starts[child + 1] - tree.starts[child], 0
    for i in range(tree.pivots[child], size):
        while own[row] != theirs[i]:
            row += 1
        rows[i] = row
    for j in range(tree.pivots[child], size):
        if first <= rows[j] < last:
            target = at(front, _column(np.int64(rows[j]), height))
            source = at(update, _column(j, size + 7 & -8))
            for i in range(j, size):
                target[rows[i]] += source[i]


@subroutine
def _add_cell(
    tree: Any, flat: Any, node: int, front: Any, matrix: Any, slots: Any, rows: Any, line: Any
) -> None:
    """Add P^T A P for a leaf's cell."""
    start, size = tree.starts[node], tree.starts[node + 1] - tree.starts[node]
    cell, height = tree.cells[node], size + 7 & -8
    dofs, signs = at(flat.dofs, flat.starts[cell]), at(flat.signs, flat.starts[cell])
    width, kept, is_plain = flat.starts[cell + 1] - flat.starts[cell], 0, True
    for i in range(size):
        slots[tree.unknowns[start + i]] = i
    for a in range(width):
        if dofs[a] >= flat.size:
            is_plain = False
        elif dofs[a] >= 0:
            rows[slots[dofs[a]]], line[slots[dofs[a]]] = a, signs[a]
            kept += 1
    if is_plain and kept == size:  # P only permutes and flips
        for j in range(size):
            target, source = at(front, _column(j, height)), at(matrix, rows[j] * width)
            sign = line[j]
            for i in range(j, size):
                target[i] = sign * line[i] * source[rows[i]]
        return
    for a in range(width):
        if dofs[a] < 0:
            continue
        project_row(flat, dofs, signs, width, at(matrix, a * width), slots, size, line)
        first, last = terms(flat, dofs[a])
        for k in range(first, last):
            slot = np.int64(slots[dofs[a] if k < 0 else flat.columns[k]])
            weight = signs[a] * (1.0 if k < 0 else flat.weights[k])
            target = at(front, _column(slot, height))
            for i in range(slot, size):
                target[i] += weight * line[i]


@subroutine
def terms(flat: Any, dof: int) -> tuple[int, int]:
    """The range of a dof's entries in `dependent`. Entry -1 stands for a plain unknown."""
    if dof < flat.size:
        return -1, (0 if dof >= 0 else -1)
    return flat.row_starts[dof - flat.size], flat.row_starts[dof - flat.size + 1]


@subroutine
def project_row(
    flat: Any, dofs: Any, signs: Any, width: int, row: Any, slots: Any, size: int, line: Any
) -> None:
    """line = row P, in the numbering of `slots`."""
    for i in range(size):
        line[i] = 0.0
    for b in range(width):
        first, last = terms(flat, dofs[b])
        for k in range(first, last):
            if k < 0:
                line[slots[dofs[b]]] += signs[b] * row[b]
            else:
                line[slots[flat.columns[k]]] += signs[b] * row[b] * flat.weights[k]


@subroutine
def _eliminate_small(front: Any, size: int, pivots: int) -> bool:
    """Left-looking Cholesky of a front of one block, four columns and eight rows at a time."""
    height = size + 7 & -8
    for j in range(0, size, 4):
        c0, c1 = at(front, j * height), at(front, (j + 1) * height)
        c2, c3 = at(front, (j + 2) * height), at(front, (j + 3) * height)
        for i in range(j & -8, height, 8):
            s0, s1 = load(c0, i, _TWO), load(c1, i, _TWO)
            s2, s3 = load(c2, i, _TWO), load(c3, i, _TWO)
            for k in range(j if j < pivots else pivots):
                done = at(front, k * height)
                part = load(done, i, _TWO)
                s0 = minus_product(s0, part, filled(done[j], _TWO))
                s1 = minus_product(s1, part, filled(done[j + 1], _TWO))
                s2 = minus_product(s2, part, filled(done[j + 2], _TWO))
                s3 = minus_product(s3, part, filled(done[j + 3], _TWO))
            store(c0, i, s0)
            store(c1, i, s1)
            store(c2, i, s2)
            store(c3, i, s3)
        for k in range(j, j + 4 if j + 4 < pivots else pivots):
            column = at(front, k * height)
            for earlier in range(j, k):
                done = at(front, earlier * height)
                factor = filled(done[k], _ONE)
                for i in range(j, size, 4):
                    rest = minus_product(load(column, i, _ONE), load(done, i, _ONE), factor)
                    store(column, i, rest)
            if not 0.0 < column[k] < np.inf:
                return False
            factor = filled(-1.0 / np.sqrt(column[k]), _ONE)
            for i in range(j, size, 4):
                store(column, i, minus_product(filled(0.0, _ONE), load(column, i, _ONE), factor))
    return True


@subroutine
def _factor_diagonal(front: Any, size: int, k: int, width: int) -> bool:
    height = size + 7 & -8
    corner = at(front, _column(k, height) + k)
    info = fortran("dpotrf", (_L, width, corner, height - k, 0))
    total = 0.0  # not every LAPACK notices a pivot that is not finite
    for j in range(width):
        total += corner[j * (height - k + 1)]
    return info == 0 and total < np.inf


@subroutine
def _solve_rows(front: Any, size: int, k: int, width: int, first: int, last: int) -> None:
    """Rows `first` to `last` of L, below the diagonal block of `width` columns from k.

    BLAS is much faster at products than at triangular solves, so those are kept narrow.
    """
    height = size + 7 & -8
    block, ld, count = at(front, _column(k, height)), height - k, last - first
    for j in range(0, width, 32):
        step, target = (32 if j + 32 < width else width - j), at(block, j * ld + first)
        left, right = at(block, first), at(block, k + j)
        fortran("dgemm", (_N, _T, count, step, j, -1.0, left, ld, right, ld, 1.0, target, ld))
        corner = at(block, j * ld + k + j)
        fortran("dtrsm", (_R, _L, _T, _N, count, step, 1.0, corner, ld, target, ld))


@subroutine
def _update_block(front: Any, size: int, k: int, width: int, top: int) -> None:
    """Subtract the products of `width` columns from k, in the later columns of block `top`."""
    height = size + 7 & -8
    first = top if top > k else k + width
    last = top + BLOCK if top + BLOCK < size else size
    if first < last:
        source, lds, count = at(front, _column(k, height)), height - k, last - first
        target, ldt = at(front, _column(first, height)), height - top
        upper, lower, below = at(source, first), at(source, last), at(target, last)
        fortran("dsyrk", (_L, _N, count, width, -1.0, upper, lds, 1.0, at(target, first), ldt))
        rest = size - last
        fortran(
            "dgemm", (_N, _T, rest, count, width, -1.0, lower, lds, upper, lds, 1.0, below, ldt)
        )


@subroutine
def pack_panel(c0: Any, step: int, size: int, j: int, panels: Any) -> None:
    """Pack columns j to j + 3 of a triangular factor, which lie `step` apart from `c0` on."""
    c1, c2, c3, rows = at(c0, step), at(c0, 2 * step), at(c0, 3 * step), size + 3 & -4
    tile = at(panels, j * rows - (j * (j - 4) >> 1))
    d0, d1, d2, d3 = 1 / c0[j], 1 / c1[j + 1], 1 / c2[j + 2], 1 / c3[j + 3]
    e10, e21 = -d1 * c0[j + 1] * d0, -d2 * c1[j + 2] * d1
    e20 = -d2 * (c0[j + 2] * d0 + c1[j + 2] * e10)
    store(tile, 0, filled(0.0, (0, 0, 0, 0)))
    tile[0], tile[1], tile[2], tile[5], tile[6], tile[10] = d0, e10, e20, d1, e21, d2
    tile[3] = -d3 * (c0[j + 3] * d0 + c1[j + 3] * e10 + c2[j + 3] * e20)
    tile[7] = -d3 * (c1[j + 3] * d1 + c2[j + 3] * e21)
    tile[11], tile[15] = -d3 * c2[j + 3] * d2, d3
    for i in range(j + 4, rows, 4):
        tile = at(tile, 16)
        store(tile, 0, load(c0, i, _ONE))
        store(tile, 4, load(c1, i, _ONE))
        store(tile, 8, load(c2, i, _ONE))
        store(tile, 12, load(c3, i, _ONE))


@subroutine
def _pack(front: Any, size: int, first: int, last: int, panels: Any) -> None:
    """Pack columns `first` to `last`. The root's last panel is completed by the identity."""
    height = size + 7 & -8
    for j in range(first, last, 4):
        column, step = at(front, _column(j, height)), height - (j & -BLOCK)
        for k in range(size - j, 4):
            column[k * step + j + k] = 1.0
        pack_panel(column, step, size, j, panels)


@subroutine
def _clear(front: Any, size: int, first: int, last: int) -> None:
    height = size + 7 & -8
    last = last if last < height else height
    if first < last:
        for i in range(_column(first, height) + first, _column(last - 1, height) + height):
            front[i] = 0.0


@kernel
def place_fronts(leaves: Ints, areas: Ints, root: int, places: Ints, others: Ints) -> int:
    """Give the fronts below `root` offsets in one arena, and return its length.

    Odd and even generations live on two stacks, so a parent is built beside its children and
    nothing is moved. A negative place counts from the arena's end.
    """
    places[root], others[root], length = -1, 0, 0
    for node in range(root, root + 1 - 2 * leaves[root], -1):
        base = places[node]
        if node < root and base < 0:
            places[node] = base + 1 - areas[node]
        if leaves[node] > 1:
            left, right = node - 2 * leaves[node - 1], node - 1
            places[left], others[left], others[right] = others[node], base, base
            places[right] = others[node] + (areas[left] if others[node] >= 0 else -areas[left])
            used = abs(base) + abs(others[node]) + areas[left] + areas[right] - 1
            used += areas[node] if node < root else 0
            length = used if used > length else length
    return length


@kernel
def factor_nodes(
    tree: Any,
    flat: Any,
    first: int,
    last: int,
    root: int,
    matrices: Floats,
    matrix_starts: Ints,
    places: Ints,
    arena: Floats,
    root_front: Floats,
    slots: Ints,
    rows: Ints,
    line: Floats,
    panel_starts: Ints,
    panels: Floats,
) -> bool:
    """Factor nodes `first` to `last` of a subtree, given their leaves' matrices in order."""
    leaf, zero = 0, np.int64(0)
    for node in range(first, last):
        size, pivots = tree.starts[node + 1] - tree.starts[node], tree.pivots[node]
        front = at(arena, places[node] + (len(arena) if places[node] < 0 else 0))
        front = at(root_front, 0) if node == root else front
        _clear(front, size, zero, size + 8)
        if tree.leaves[node] == 1:
            matrix = at(matrices, matrix_starts[leaf])
            _add_cell(tree, flat, node, front, matrix, at(slots, 0), at(rows, 0), at(line, 0))
            leaf += 1
        else:
            for child in (node - 1, node - 2 * tree.leaves[node - 1]):
                update = at(arena, places[child] + (len(arena) if places[child] < 0 else 0))
                _add_child(tree, node, child, front, update, zero, size, at(rows, 0))
        if size <= BLOCK:
            if pivots > 0 and not _eliminate_small(front, size, pivots):
                return False
        else:
            for k in range(0, pivots, BLOCK):
                width = BLOCK if k + BLOCK < pivots else pivots - k
                if not _factor_diagonal(front, size, k, width):
                    return False
                _solve_rows(front, size, k, width, k + width, size)
                for top in range(k, size, BLOCK):
                    _update_block(front, size, k, width, top)
        _pack(front, size, zero, pivots, at(panels, panel_starts[node]))
    return True


# The same steps one at a time, for the fronts that all threads share.


@kernel
def assemble_block(
    tree: Any, node: int, top: int, front: Floats, left: Floats, right: Floats, rows: Ints
) -> None:
    _clear(at(front, 0), tree.starts[node + 1] - tree.starts[node], top, top + BLOCK)
    for child, update in ((node - 1, right), (node - 2 * tree.leaves[node - 1], left)):
        _add_child(tree, node, child, at(front, 0), at(update, 0), top, top + BLOCK, at(rows, 0))


@kernel
def factor_diagonal(front: Floats, size: int, k: int, width: int) -> bool:
    return _factor_diagonal(at(front, 0), size, k, width)


@kernel
def solve_rows(front: Floats, size: int, k: int, width: int, first: int) -> None:
    last = first + BLOCK if first + BLOCK < size else size
    _solve_rows(at(front, 0), size, k, width, first, last)


@kernel
def finish_block(front: Floats, size: int, k: int, width: int, panels: Floats, top: int) -> None:
    _update_block(at(front, 0), size, k, width, top)
    if top == k:
        _pack(at(front, 0), size, k, k + width, at(panels, 0))
