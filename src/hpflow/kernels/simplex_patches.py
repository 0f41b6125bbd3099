"""The two operators of the projection's iteration: the mass matrix, and the vertex-patch solves.

A patch's matrix A is stored as the rows of R, lower triangular, with A^-1 = R^T R. Applying it
then reads each number once and has no chain of substitutions to wait for.
"""

from functools import partial
from typing import Any

import numpy as np

from hpflow.arrays import Floats, Ints, Mask
from hpflow.kernels.jit import ANY_ORDER, kernel, subroutine, summing_kernel
from hpflow.kernels.native import at

LANES = 64
_inlined: Any = partial(subroutine, inline="always", **ANY_ORDER)


@kernel
def subtract_mass(
    dofs: Ints, volumes: Floats, matrix: Floats, x: Floats, out: Floats, work: Floats
) -> None:
    """out -= the sum over cells of volume * matrix * x, with many cells in the SIMD lanes.

    `work` is (2, len(matrix), LANES), and starts at zero.
    """
    m = len(matrix)
    local, result = at(work, 0), at(work, m * LANES)
    for start in range(0, len(dofs), LANES):
        block, sizes = dofs[start : start + LANES], volumes[start : start + LANES]
        for i in range(m):
            for c in range(len(block)):
                local[i * LANES + c] = sizes[c] * x[np.uint32(block[c, i])]
        for i in range(m):
            entry = matrix[i, 0]
            for c in range(LANES):
                result[i * LANES + c] = entry * local[c]
            for j in range(1, m):
                entry = matrix[i, j]
                for c in range(LANES):
                    result[i * LANES + c] += entry * local[j * LANES + c]
        for i in range(m):
            for c in range(len(block)):
                out[np.uint32(block[c, i])] -= result[i * LANES + c]


@kernel
def corners_by_vertex(corners: Ints, starts: Ints, order: Ints) -> None:
    """A counting sort: order[starts[v] : starts[v + 1]] are the places of v among the corners."""
    for vertex in corners:
        starts[vertex + 1] += 1
    for vertex in range(1, len(starts)):
        starts[vertex] += starts[vertex - 1]
    for place in range(len(corners)):
        order[starts[corners[place]]] = place
        starts[corners[place]] += 1
    for vertex in range(len(starts) - 1, 0, -1):
        starts[vertex] = starts[vertex - 1]
    starts[0] = 0


@kernel
def assemble_patches(
    corner_starts: Ints,
    corners: Ints,
    dofs: Ints,
    kinds: Ints,
    volumes: Floats,
    masses: Floats,
    in_patch: Mask,
    starts: Ints,
    members: Ints,
    offsets: Ints,
    packed: Floats,
    slot: Ints,
    work: Ints,
) -> None:
    """List each patch's unknowns in `members`, and add its matrix's lower triangle to `packed`.

    Cell c has the matrix volumes[c] * masses[kinds[c]] on dofs[c], and in_patch[kinds[c], i] marks
    those of them that belong to the patch of its vertex i. `slot` has a -1 for each unknown, and
    `work` is two rows like those of `dofs`.
    """
    n_corners, width = in_patch.shape[1:]
    nodes, slots = work[0], work[1]
    for v in range(len(starts) - 1):
        found = 0
        for k in range(corner_starts[v], corner_starts[v + 1]):
            c, corner = divmod(corners[k], n_corners)
            kind, count = kinds[c], 0
            for i in range(width):
                if in_patch[kind, corner, i]:
                    if slot[dofs[c, i]] < 0:
                        slot[dofs[c, i]], members[starts[v] + found] = found, dofs[c, i]
                        found += 1
                    nodes[count], slots[count] = i, slot[dofs[c, i]]
                    count += 1
            for i in range(count):
                for j in range(i + 1):
                    row, column = max(slots[i], slots[j]), min(slots[i], slots[j])
                    entry = offsets[v] + row * (row + 1) // 2 + column
                    packed[entry] += volumes[c] * masses[kind, nodes[i], nodes[j]]
        for k in range(starts[v], starts[v + 1]):
            slot[members[k]] = -1


@_inlined
def _apply_rows(packed: Floats, offset: int, count: int, x: Floats, y: Floats) -> None:
    """y = R^T R x for the first rows of a packed R. Unsigned indices need no test of sign."""
    row = np.uint64(offset)
    for length in range(np.uint64(1), np.uint64(count + 1)):
        dot = 0.0
        for j in range(length):
            dot += packed[row + j] * x[j]
        y[length - np.uint64(1)] = 0.0
        for j in range(length):
            y[j] += dot * packed[row + j]
        row += length


@summing_kernel
def invert_patches(starts: Ints, offsets: Ints, packed: Floats, work: Floats) -> None:
    """Turn each A into its R in place, bordering it with one row at a time.

    `work` is two rows, as long as the largest patch.
    """
    x, y = work[0], work[1]
    for v in range(len(starts) - 1):
        for k in range(starts[v + 1] - starts[v]):
            row = offsets[v] + k * (k + 1) // 2
            for j in range(k):
                x[j] = packed[row + j]
            _apply_rows(packed, offsets[v], k, x, y)
            pivot = packed[row + k]
            for j in range(k):
                pivot -= x[j] * y[j]
            scale = 1 / np.sqrt(pivot)
            for j in range(k):
                packed[row + j] = -scale * y[j]
            packed[row + k] = scale


@summing_kernel
def add_patch_solutions(
    starts: Ints,
    members: Ints,
    offsets: Ints,
    packed: Floats,
    work: Floats,
    residual: Floats,
    out: Floats,
) -> None:
    """out += the sum over patches of A^-1 residual."""
    x, y = work[0], work[1]
    for v in range(len(starts) - 1):
        first, count = starts[v], starts[v + 1] - starts[v]
        for j in range(count):
            x[j] = residual[np.uint32(members[np.uint64(first + j)])]
        _apply_rows(packed, offsets[v], count, x, y)
        for j in range(count):
            out[np.uint32(members[np.uint64(first + j)])] += y[j]
