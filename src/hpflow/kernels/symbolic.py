"""Which unknowns each front of a dissection holds.

Nodes are in postorder, and `leaves[node]` counts the cells under one. So a node's right child is
node - 1, its left child is node - 2 leaves[node - 1], and its subtree is the 2 leaves[node] - 1
nodes that end with it.
"""

from hpflow.arrays import Ints
from hpflow.kernels.jit import kernel
from hpflow.kernels.native import at


@kernel
def find_homes(
    leaves: Ints, holder_starts: Ints, holders: Ints, parents: Ints, homes: Ints, owned: Ints
) -> None:
    """Each node's parent, each unknown's lowest node above all its `holders`, and their counts."""
    for node in range(len(leaves)):
        if leaves[node] > 1:
            parents[node - 1] = parents[node - 2 * leaves[node - 1]] = node
    holder, parent = at(holders, 0), at(parents, 0)
    for unknown in range(len(homes)):
        node = last = holder[holder_starts[unknown]]
        for k in range(holder_starts[unknown] + 1, holder_starts[unknown + 1]):
            node = holder[k] if holder[k] < node else node
            last = holder[k] if holder[k] > last else last
        while node < last:
            node = parent[node]
        homes[unknown] = node
        owned[node] += 1


@kernel
def plan_pivots(
    leaves: Ints, homes: Ints, owned: Ints, multiple: int, pivots: Ints, sequence: Ints
) -> None:
    """Sort the unknowns by home, and count each front's pivots. `owned` is used up.

    Below the root a front eliminates a multiple of `multiple` and leaves the rest to its parent.
    """
    for node in range(len(leaves)):
        pivots[node] = owned[node]
        if leaves[node] > 1:
            for child in (node - 1, node - 2 * leaves[node - 1]):
                pivots[node] += pivots[child] % multiple
                pivots[child] -= pivots[child] % multiple
    end = 0
    for node in range(len(leaves)):
        owned[node], end = end, end + owned[node]
    for unknown in range(len(homes)):
        sequence[owned[homes[unknown]]] = unknown
        owned[homes[unknown]] += 1


@kernel
def list_fronts(
    sequence: Ints,
    holder_starts: Ints,
    holders: Ints,
    parents: Ints,
    pivot_ends: Ints,
    latest: Ints,
    ends: Ints,
    unknowns: Ints,
) -> None:
    """Append each unknown to the fronts from its leaves up to the one in which it is a pivot.

    `ends` moves on from each front's start, and `latest` starts at -1. Taking unknowns in the
    `sequence` of elimination leaves every front in that order. With no `unknowns`, only count.
    """
    holder, first, parent = at(holders, 0), at(holder_starts, 0), at(parents, 0)
    last, end, limit, entry = at(latest, 0), at(ends, 0), at(pivot_ends, 0), at(unknowns, 0)
    for i in range(len(sequence)):
        unknown = sequence[i]
        for k in range(first[unknown], first[unknown + 1]):
            node = holder[k]
            while last[node] != unknown:
                last[node] = unknown
                if len(unknowns):
                    entry[end[node]] = unknown
                end[node] += 1
                if end[node] > limit[node]:
                    node = parent[node]
