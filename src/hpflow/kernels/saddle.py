"""The dense fronts of an LU factor of a saddle-point matrix.

A front is a square in Fortran order that holds the transpose of the matrix, because cell matrices
come by rows. Its unknowns are: primal pivots, multipliers (its own and those that its children
delayed), and the rest. Primal pivots are chosen by scaled partial pivoting among themselves. A
multiplier is then eliminated on the diagonal, unless that would multiply the diagonal entry of a
remaining unknown by more than GROWTH. Neither test depends on the units of any unknown.
"""

from typing import Any, NamedTuple

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.fronts import pack_panel, project_row, terms
from hpflow.kernels.jit import kernel, subroutine
from hpflow.kernels.native import at, fortran

PRIMAL, MULTIPLIER, PINNED = 0, 1, 2
SINGULAR = -1
_GROWTH = 300.0
_NOISE = 1e-13  # a pivot that cancels to this fraction, and couples to nothing, is a null mode
_L, _N, _R, _T, _U = map(ord, "LNRTU")


class Store(NamedTuple):
    """What the fronts of a subtree produce. The first three have one entry per front, or one more.

    Each update waits for its parent on `stack`, and its unknowns on `waiting`. `tops` holds the
    heights of those two, and then the size of a front that found no room.
    """

    starts: Ints
    pivots: Ints
    panel_starts: Ints
    lower: Floats
    upper: Floats
    rows: Ints
    columns: Ints
    stack: Floats
    waiting: Ints
    tops: Ints


@subroutine
def _remainder(tree: Any, delays: Ints, node: int) -> int:
    """How many unknowns a front left to its parent."""
    return tree.starts[node + 1] - tree.starts[node] - tree.pivots[node] + delays[node]


@subroutine
def _list_unknowns(tree: Any, kinds: Ints, delays: Ints, node: int, waiting: Any, rows: Any) -> int:
    """List a front's unknowns, and count its primal pivots. `waiting` is the top of that stack."""
    unknowns, own, primal = at(tree.unknowns, tree.starts[node]), tree.pivots[node], 0
    for i in range(own):
        if kinds[unknowns[i]] == PRIMAL:
            rows[primal], primal = unknowns[i], primal + 1
    end = primal
    for i in range(own):
        if kinds[unknowns[i]] != PRIMAL:
            rows[end], end = unknowns[i], end + 1
    if tree.leaves[node] > 1:
        for child in (node - 1, node - 2 * tree.leaves[node - 1]):
            waiting = at(waiting, -_remainder(tree, delays, child))
            for i in range(delays[child]):
                rows[end], end = waiting[i], end + 1
    for i in range(own, tree.starts[node + 1] - tree.starts[node]):
        rows[end + i - own] = unknowns[i]
    return primal


@subroutine
def _add_update(front: Any, size: int, update: Any, count: int, places: Any) -> None:
    for j in range(count):
        target, source = at(front, places[j] * size), at(update, j * count)
        for i in range(count):
            target[places[i]] += source[i]


@subroutine
def _assemble_cell(
    flat: Any, cell: int, matrix: Any, front: Any, size: int, slots: Any, line: Any
) -> None:
    dofs, signs = at(flat.dofs, flat.starts[cell]), at(flat.signs, flat.starts[cell])
    width = flat.starts[cell + 1] - flat.starts[cell]
    for a in range(width):
        first, last = terms(flat, dofs[a])
        if first < last:
            project_row(flat, dofs, signs, width, at(matrix, a * width), slots, size, line)
        for k in range(first, last):
            target = at(front, slots[dofs[a] if k < 0 else flat.columns[k]] * size)
            weight = signs[a] * (1.0 if k < 0 else flat.weights[k])
            for i in range(size):
                target[i] += weight * line[i]


@subroutine
def _subtract_product(front: Any, size: int, first: int, last: int) -> None:
    """Update all that lies beyond pivots `first` to `last`."""
    rest, left, right = size - last, at(front, first * size + last), at(front, last * size + first)
    if rest > 0 and last > first:
        target, count = at(front, last * size + last), last - first
        fortran(
            "dgemm", (_N, _N, rest, rest, count, -1.0, left, size, right, size, 1.0, target, size)
        )


@subroutine
def _eliminate_primal(
    front: Any, size: int, count: int, rows: Any, swaps: Any, scales: Any
) -> bool:
    """Eliminate the first `count` unknowns. `scales` receives the diagonal of L."""
    for i in range(count):
        scales[i] = np.sqrt(abs(front[i * size + i]))
        scales[i] = 1 / scales[i] if scales[i] > 0 else 1.0
    for j in range(size):
        for i in range(count):
            front[j * size + i] *= scales[i]
    if fortran("dgetrf", (count, count, front, size, swaps, 0)) != 0:
        return False
    for i in range(count):
        k = swaps[i] - 1
        if k != i:
            rows[i], rows[k], scales[i], scales[k] = rows[k], rows[i], scales[k], scales[i]
            for j in range(count, size):
                column = at(front, j * size)
                column[i], column[k] = column[k], column[i]
    rest = size - count
    for k in range(0, count if rest else 0, 48):  # products are much faster than triangular solves
        step, corner = (48 if k + 48 < count else count - k), at(front, k * size + k)
        right, below = at(front, count * size + k), at(front, k * size + count)
        a, b = at(front, k), at(front, count * size)
        fortran("dgemm", (_N, _N, step, rest, k, -1.0, a, size, b, size, 1.0, right, size))
        fortran("dtrsm", (_L, _L, _N, _U, step, rest, 1.0, corner, size, right, size))
        a, b = at(front, count), at(front, k * size)
        fortran("dgemm", (_N, _N, rest, step, k, -1.0, a, size, b, size, 1.0, below, size))
        fortran("dtrsm", (_R, _U, _N, _N, rest, step, 1.0, corner, size, below, size))
    _subtract_product(front, size, np.int64(0), count)
    for j in range(count):
        scales[j] = 1 / scales[j]
    for j in range(count):
        for i in range(j + 1, count):
            front[j * size + i] *= scales[i]
    return abs(front[(count - 1) * (size + 1)]) < np.inf


@subroutine
def _eliminate_multipliers(
    front: Any, size: int, first: int, last: int, rows: Any, columns: Any, kinds: Any, work: Any
) -> int:
    """Eliminate those of unknowns `first` to `last` that are usable. Returns where they end.

    `work` starts with the diagonal of L. Updates are put off, so a refusal undoes nothing.
    """
    scales, column, row, k = work, at(work, size), at(work, 2 * size), first
    for candidate in range(first, last):
        for i in range(k, size):
            column[i], row[i] = front[candidate * size + i], front[i * size + candidate]
        before, rest, done = column[candidate], size - k, k - first
        a, b = at(front, first * size + k), at(front, candidate * size + first)
        fortran("dgemv", (_N, rest, done, -1.0, a, size, b, 1, 1.0, at(column, k), 1))
        a, b = at(front, k * size + first), at(front, first * size + candidate)
        fortran("dgemv", (_T, done, rest, -1.0, a, size, b, size, 1.0, at(row, k), 1))
        pivot, is_pinned, is_usable = column[candidate], kinds[rows[candidate]] == PINNED, True
        for i in range(last, size):
            if abs(column[i] * row[i]) > _GROWTH * abs(pivot * front[i * size + i]):
                is_usable = False
        if not (is_usable or is_pinned):
            continue
        for i in range(size):
            a, b = at(front, k * size + i), at(front, candidate * size + i)
            a[0], b[0] = b[0], a[0]
        for i in range(size):
            a, b = at(front, i * size + k), at(front, i * size + candidate)
            a[0], b[0] = b[0], a[0]
        column[candidate], row[candidate] = column[k], row[k]
        rows[k], rows[candidate] = rows[candidate], rows[k]
        columns[k], columns[candidate] = rows[k], rows[candidate]
        # An infinite pivot drops the equation and makes the unknown zero.
        pivot = np.inf if is_pinned or abs(pivot) <= _NOISE * abs(before) else pivot
        scales[k] = np.sqrt(abs(pivot))
        root = scales[k] if pivot > 0 else -scales[k]
        for i in range(k + 1, size):
            front[k * size + i], front[i * size + k] = column[i] / root, row[i] / scales[k]
        front[k * size + k] = root
        k += 1
    _subtract_product(front, size, first, k)
    return k


@subroutine
def _pack(front: Any, size: int, pivots: int, scales: Any, lower: Any, upper: Any) -> None:
    """Pack L and U^T. Their last panels are completed by the identity."""
    height = size + 3 & -4
    panel = at(scales, size)
    for j in range(0, pivots, 4):
        for is_lower in (True, False):
            along, across = (1, size) if is_lower else (size, 1)
            for k in range(j, j + 4):
                column, end = at(panel, (k - j) * height), (size if k < pivots else k + 1)
                for i in range(k + 1, end):
                    column[i] = front[k * across + i * along]
                for i in range(end, height):
                    column[i] = 0.0
                column[k] = 1.0 if k >= pivots else scales[k] if is_lower else front[k * size + k]
            pack_panel(panel, height, size, j, lower if is_lower else upper)


@kernel
def factor_nodes(
    tree: Any,
    flat: Any,
    kinds: Ints,
    delays: Ints,
    base: int,
    first: int,
    last: int,
    matrices: Floats,
    matrix_starts: Ints,
    out: Store,
    slots: Ints,
    places: Ints,
    work: Floats,
) -> int:
    """Factor nodes `first` to `last` of the subtree that starts at `base`.

    Returns `last`, or the node for which an array is too short, or SINGULAR.
    """
    leaf = 0
    for node in range(first, last):
        listed, is_leaf = tree.starts[node + 1] - tree.starts[node], tree.leaves[node] == 1
        pair = (node, node) if is_leaf else (node - 1, node - 2 * tree.leaves[node - 1])
        delayed = 0 if is_leaf else delays[pair[0]] + delays[pair[1]]
        size, summed = listed + delayed, tree.pivots[node] + delayed
        start, panel_start = out.starts[node - base], out.panel_starts[node - base]
        top, held, out.tops[2] = out.tops[0], out.tops[1], size
        if (
            top + size * size > len(out.stack)
            or held + size > len(out.waiting)
            or start + size > len(out.rows)
            or panel_start + (summed + 3) * (size + 3) > len(out.lower)
            or size > len(places)
        ):
            return node
        rows, columns, front = at(out.rows, start), at(out.columns, start), at(out.stack, top)

        primal = _list_unknowns(tree, kinds, delays, node, at(out.waiting, held), rows)
        for i in range(size):
            columns[i], slots[rows[i]] = rows[i], i
        for i in range(size * size):
            front[i] = 0.0
        if is_leaf:
            matrix, cell = at(matrices, matrix_starts[leaf]), np.int64(tree.cells[node])
            _assemble_cell(flat, cell, matrix, front, size, at(slots, 0), at(work, 0))
            leaf += 1
        else:
            for child in pair:
                count = _remainder(tree, delays, child)
                top, held = top - count * count, held - count
                for i in range(count):
                    places[i] = slots[out.waiting[held + i]]
                _add_update(front, size, at(out.stack, top), count, at(places, 0))

        scales = at(work, 0)
        if primal and not _eliminate_primal(front, size, primal, rows, at(places, 0), scales):
            return SINGULAR
        pivots = _eliminate_multipliers(front, size, primal, summed, rows, columns, kinds, scales)
        _pack(front, size, pivots, scales, at(out.lower, panel_start), at(out.upper, panel_start))

        rest, width = size - pivots, pivots + 3 & -4
        for j in range(rest):
            out.waiting[held + j] = rows[pivots + j]
            target, source = at(out.stack, top + j * rest), at(front, (pivots + j) * size + pivots)
            for i in range(rest):
                target[i] = source[i]
        delays[node], out.tops[0], out.tops[1] = summed - pivots, top + rest * rest, held + rest
        out.pivots[node - base], out.starts[node - base + 1] = pivots, start + size
        out.panel_starts[node - base + 1] = (
            panel_start + width * (size + 3 & -4) - (width * (width - 4) >> 1)
        )
    return last
