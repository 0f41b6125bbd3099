"""Forward and backward substitution with the packed panels of `kernels.fronts`.

Each sweep streams through the factor once, for all len(like) right-hand sides. A front's part of
x is held in `work` as groups of four rows, one vector per right-hand side.
"""

from hpflow.arrays import Floats, Ints
from hpflow.kernels.jit import kernel
from hpflow.kernels.native import at
from hpflow.kernels.quads import (
    filled,
    gather,
    lane,
    load,
    minus_product,
    plus_product,
    prefetch,
    repeated,
    store,
    sums,
)

_AHEAD = 512  # entries between the tile in use and the one that is being fetched


@kernel
def sweep(
    starts: Ints,
    pivot_counts: Ints,
    panel_starts: Ints,
    panels: Floats,
    sources: Ints,
    targets: Ints,
    is_forward: bool,
    vectors: Floats,
    work: Floats,
    like: tuple[int, ...],
) -> None:
    """Solve with L over some fronts in place, or with L^T in the reverse order.

    A front reads the rows `sources` of x and writes the rows `targets`. They differ by pivoting.
    """
    x, w, count, zero = at(vectors, 0), at(work, 0), len(like), filled(0.0, like)
    for step in range(len(pivot_counts)):
        node = step if is_forward else len(pivot_counts) - 1 - step
        size, pivots = starts[node + 1] - starts[node], pivot_counts[node]
        if pivots == 0:
            continue
        unknowns = at(sources, starts[node])
        for i in range(0, size, 4):
            store(w, i * count, gather(x, unknowns, i, like))
        if is_forward:
            tile = at(panels, panel_starts[node])
            for j in range(0, pivots, 4):
                b = load(w, j * count, like)
                y = plus_product(zero, repeated(tile, 0, like), lane(b, 0))
                y = plus_product(y, repeated(tile, 4, like), lane(b, 1))
                y = plus_product(y, repeated(tile, 8, like), lane(b, 2))
                y = plus_product(y, repeated(tile, 12, like), lane(b, 3))
                store(w, j * count, y)
                y0, y1, y2, y3 = lane(y, 0), lane(y, 1), lane(y, 2), lane(y, 3)
                prefetch(tile, _AHEAD)
                prefetch(tile, _AHEAD + 8)
                tile = at(tile, 16)
                for i in range(j + 4, size, 4):
                    prefetch(tile, _AHEAD)
                    prefetch(tile, _AHEAD + 8)
                    b = minus_product(load(w, i * count, like), repeated(tile, 0, like), y0)
                    b = minus_product(b, repeated(tile, 4, like), y1)
                    b = minus_product(b, repeated(tile, 8, like), y2)
                    store(w, i * count, minus_product(b, repeated(tile, 12, like), y3))
                    tile = at(tile, 16)
        else:
            tile = at(panels, panel_starts[node + 1] - 16)
            for j in range(pivots - 1 & -4, -1, -4):
                s0 = s1 = s2 = s3 = zero
                for i in range(size - 1 & -4, j - 1, -4):
                    prefetch(tile, -_AHEAD)
                    prefetch(tile, -_AHEAD - 8)
                    b = load(w, i * count, like)
                    if i == j:
                        b = minus_product(b, sums(s0, s1, s2, s3), filled(1.0, like))
                        s0 = s1 = s2 = s3 = zero
                    s0 = plus_product(s0, repeated(tile, 0, like), b)
                    s1 = plus_product(s1, repeated(tile, 4, like), b)
                    s2 = plus_product(s2, repeated(tile, 8, like), b)
                    s3 = plus_product(s3, repeated(tile, 12, like), b)
                    tile = at(tile, -16)
                store(w, j * count, sums(s0, s1, s2, s3))
        unknowns = at(targets, starts[node])
        for i in range(size if is_forward else pivots):
            source, target = at(w, (i & -4) * count + (i & 3)), at(x, unknowns[i] * count)
            for c in range(count):
                target[c] = source[4 * c]


@kernel
def rename(unknowns: Ints, names: Ints) -> None:
    entry, name = at(unknowns, 0), at(names, 0)
    for i in range(len(unknowns)):
        entry[i] = name[entry[i]]
