"""Recursive bisection of the graph of cells, with few unknowns on every cut.

A part is a range of `order`, and `where` is the inverse of `order`. Each cell has several keys:
its coordinates, and differences of its graph distances from a few corners of its part. On a grid
these differences are the grid's own coordinates, however it is warped or graded. The best level
set of any key is the cut, and exchanges of single cells then smooth it.
"""

from typing import NamedTuple

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.jit import kernel, subroutine
from hpflow.kernels.native import at

LEVELS = 256  # the most level sets that are tried for one key
_CROWD = 1024  # an unknown of more cells than this says nothing about neighbours
_LEAST_SHARE = 0.25
_SMOOTHED_FROM = 24
_REMEASURED_FROM = 48
_SHRINKAGE = 12  # distances are measured again when a part has shrunk by this factor


class Bisection(NamedTuple):
    """The graph, the state of the bisection, and work space with one row per cell."""

    starts: Ints
    neighbours: Ints
    weights: Floats
    order: Ints
    where: Ints
    leaves: Ints  # per node of the tree, in postorder
    keys: Floats
    distances: Ints  # (corners, cells)
    levels: Ints  # like keys
    queue: Ints
    trail: Ints
    gains: Floats
    sides: Ints
    dimension: int


@kernel
def connect_cells(
    cell_starts: Ints,
    unknowns: Ints,
    holder_starts: Ints,
    holders: Ints,
    shared: Ints,
    slots: Ints,
    starts: Ints,
    neighbours: Ints,
    weights: Floats,
) -> bool:
    """The graph of face neighbours, weighted by their unknowns. False if it needs more room.

    A cell credits each unknown to those of its other holders with which it shares the most.
    `shared` starts at zero and `slots` at -1.
    """
    unknown, holder, first = at(unknowns, 0), at(holders, 0), at(holder_starts, 0)
    common, end = at(shared, 0), 0
    for cell in range(len(starts) - 1):
        for stage in range(3):
            for k in range(cell_starts[cell], cell_starts[cell + 1]):
                low, high = first[unknown[k]], first[unknown[k] + 1]
                if high - low < 2 or high - low > _CROWD:
                    continue
                if stage != 1:
                    for h in range(low, high):
                        is_counted = stage == 0 and holder[h] != cell
                        common[holder[h]] = common[holder[h]] + 1 if is_counted else 0
                    continue
                most, ties = 1, 0
                for h in range(low, high):
                    if common[holder[h]] > most:
                        most, ties = common[holder[h]], 0
                    ties += common[holder[h]] == most
                for h in range(low, high):
                    other = holder[h]
                    if common[other] == most:
                        if slots[other] < starts[cell]:
                            if end == len(neighbours):
                                return False
                            slots[other], neighbours[end], weights[end] = end, other, 0.0
                            end += 1
                        weights[slots[other]] += 1.0 / ties
        starts[cell + 1] = end
    return True


@subroutine
def _spread(b: Bisection, low: int, high: int, source: int, corner: int) -> int:
    """Distances from a cell. Unconnected pieces follow one another. Returns the farthest cell."""
    distance, queue = at(b.distances, corner * len(b.order)), at(b.queue, 0)
    starts, neighbours, where = at(b.starts, 0), at(b.neighbours, 0), at(b.where, 0)
    for i in range(low, high):
        distance[b.order[i]] = -1
    distance[source], queue[low] = 0, source
    tail, unseen = low + 1, low
    for head in range(low, high):
        if head == tail:
            while distance[b.order[unseen]] >= 0:
                unseen += 1
            queue[tail] = b.order[unseen]
            distance[queue[tail]] = distance[queue[tail - 1]] + 1
            tail += 1
        cell = queue[head]
        for k in range(starts[cell], starts[cell + 1]):
            other = neighbours[k]
            if low <= where[other] < high and distance[other] < 0:
                distance[other], queue[tail] = distance[cell] + 1, other
                tail += 1
    return queue[high - 1]


@subroutine
def _measure(b: Bisection, low: int, high: int) -> None:
    """Set the keys that come from distances. A corner has few neighbours and is far from others."""
    degrees, corners = b.trail, len(b.distances)
    for i in range(low, high):
        cell, degree = b.order[i], 0
        for k in range(b.starts[cell], b.starts[cell + 1]):
            degree += low <= b.where[b.neighbours[k]] < high
        degrees[i] = degree if degree > b.dimension else b.dimension
    source = np.int64(b.order[low])
    for step in range(-1, corners):
        corner = step if step > 0 else 0
        source = np.int64(_spread(b, low, high, source, corner))
        best = -np.inf
        for i in range(low, high if 0 < step < corners - 1 else low):
            nearest = high - low
            for other in range(corner + 1):
                if b.distances[other, b.order[i]] < nearest:
                    nearest = b.distances[other, b.order[i]]
            score = nearest / (high - low) - degrees[i]
            if nearest > 0 and score > best:
                best, source = score, np.int64(b.order[i])
    for i in range(low, high):
        cell, key = b.order[i], b.dimension
        b.keys[cell, key] = b.distances[0, cell]
        for corner in range(corners):
            for other in range(corner):
                key += 1
                b.keys[cell, key] = b.distances[corner, cell] - b.distances[other, cell]


@subroutine
def _cut(b: Bisection, low: int, high: int, table: Floats) -> None:
    """Put each cell on side 0 or 1 of the level set with the least cut / (left * right)."""
    size, width = high - low, b.keys.shape[1]
    count = 2 * size if 2 * size < LEVELS else LEVELS
    order, where, neighbours = at(b.order, 0), at(b.where, 0), at(b.neighbours, 0)
    least, scale = at(table, 0), at(table, width)
    cells, cuts = at(table, 2 * width), at(table, (2 + count) * width)
    for key in range(width):
        least[key], scale[key] = np.inf, -np.inf
    for i in range(low, high):
        keys = at(b.keys, order[i] * width)
        for key in range(width):
            least[key] = keys[key] if keys[key] < least[key] else least[key]
            scale[key] = keys[key] if keys[key] > scale[key] else scale[key]
    for key in range(width):
        span = scale[key] - least[key]
        scale[key] = (count - 0.5) / span if span > 1e-300 else 0.0
    for k in range(2 * count * width):
        cells[k] = 0.0
    for i in range(low, high):
        keys, own = at(b.keys, order[i] * width), at(b.levels, order[i] * width)
        for key in range(width):
            own[key] = int((keys[key] - least[key]) * scale[key])
            cells[key * count + own[key]] += 1.0
        for k in range(b.starts[order[i]], b.starts[order[i] + 1]):
            if low <= where[neighbours[k]] < i:
                other, weight = at(b.levels, neighbours[k] * width), b.weights[k]
                for key in range(width):
                    step = weight * (np.int64(other[key] > own[key]) - (other[key] < own[key]))
                    cuts[key * count + own[key]] += step
                    cuts[key * count + other[key]] -= step
    best, best_key, best_level = np.inf, -1, 0
    for key in range(width):
        left, cut = 0.0, 0.25  # among cuts through nothing, the balanced one wins
        for level in range(count):
            left += cells[key * count + level]
            cut += cuts[key * count + level]
            is_balanced = _LEAST_SHARE * size <= left <= (1 - _LEAST_SHARE) * size
            if is_balanced and cut < best * left * (size - left):
                best, best_key, best_level = cut / (left * (size - left)), key, level
    for i in range(low, high):
        if best_key < 0:
            b.sides[order[i]] = 2 * (i - low) >= size
        else:
            b.sides[order[i]] = b.levels[order[i], best_key] > best_level


@subroutine
def _smooth(b: Bisection, low: int, high: int) -> bool:
    """One pass of Fiduccia and Mattheyses. True if it improved the cut.

    In `sides`, bit 0 is the side and bit 1 marks cells that have entered the list of candidates.
    """
    order, where, neighbours = at(b.order, 0), at(b.where, 0), at(b.neighbours, 0)
    sides, gains, candidates = at(b.sides, 0), at(b.gains, 0), at(b.queue, low)
    size, right, cut, listed = high - low, 0, 0.25, 0
    for i in range(low, high):
        cell, across, along = order[i], 0.0, 0.0
        for k in range(b.starts[cell], b.starts[cell + 1]):
            if low <= where[neighbours[k]] < high:
                if (sides[neighbours[k]] ^ sides[cell]) & 1:
                    across += b.weights[k]
                else:
                    along += b.weights[k]
        gains[cell], cut, right = across - along, cut + across / 2, right + sides[cell]
        if across > 0:
            candidates[listed], sides[cell] = cell, sides[cell] | 2
            listed += 1
    best, moves, kept, patience = cut / (right * (size - right)), 0, 0, 4 + listed // 3
    while moves < kept + patience:
        choice, gain = -1, -np.inf
        for j in range(listed):
            giver = right if sides[candidates[j]] & 1 else size - right
            if gains[candidates[j]] >= gain and giver - 1 >= _LEAST_SHARE * size:
                choice, gain = j, gains[candidates[j]]
        if choice < 0:
            break
        cell, listed = candidates[choice], listed - 1
        for j in range(choice, listed):  # in order, so that ties go to the newest
            candidates[j] = candidates[j + 1]
        sides[cell] ^= 1
        b.trail[low + moves] = cell
        moves, cut, right = moves + 1, cut - gain, right + 2 * (sides[cell] & 1) - 1
        for k in range(b.starts[cell], b.starts[cell + 1]):
            other = neighbours[k]
            if low <= where[other] < high:
                gains[other] += b.weights[k] * (2 if (sides[other] ^ sides[cell]) & 1 else -2)
                if sides[other] < 2:
                    candidates[listed], sides[other] = other, sides[other] | 2
                    listed += 1
        if cut < 0.9999 * best * right * (size - right):
            best, kept = cut / (right * (size - right)), moves
    for j in range(kept, moves):
        sides[b.trail[low + j]] ^= 1
    for i in range(low, high):
        sides[order[i]] &= 1
    return kept > 0


@subroutine
def _separate(b: Bisection, low: int, high: int) -> int:
    """Move side 0 in front of side 1, keeping their orders. Returns where side 1 starts."""
    middle, held = low, low
    for i in range(low, high):
        if b.sides[b.order[i]]:
            b.queue[held] = b.order[i]
            held += 1
        else:
            b.order[middle] = b.order[i]
            middle += 1
    for i in range(low, high):
        if i >= middle:
            b.order[i] = b.queue[low + i - middle]
        b.where[b.order[i]] = i
    return middle


@kernel
def bisect(b: Bisection, parts: Ints, splits: int, table: Floats) -> int:
    """Split the part in row 0 of `parts`, depth first, until `splits` are done or none is left.

    `parts` is a stack of (node, low, high, size when last measured). Returns its height.
    """
    height = 1
    while height > 0 and splits > 0:
        height, splits = height - 1, splits - 1
        node, low, high = parts[height, 0], parts[height, 1], parts[height, 2]
        size, measured, middle = high - low, parts[height, 3], low + 1
        b.leaves[node] = size
        if size >= _REMEASURED_FROM and size * _SHRINKAGE <= measured:
            _measure(b, low, high)
            measured = size
        if size > 2:
            _cut(b, low, high, table)
            for _ in range(8 if size >= _SMOOTHED_FROM else 0):
                if not _smooth(b, low, high):
                    break
            middle = _separate(b, low, high)
        for child, start, stop in (
            (node - 1, middle, high),
            (node - 2 * (high - middle), low, middle),
        ):
            if stop - start > 1:
                parts[height, 0], parts[height, 1] = child, start
                parts[height, 2], parts[height, 3] = stop, measured
                height += 1
    return height
