"""The loops that lay a numbering out for `space.blocks`. Tables are (block, mode, lane)."""

from hpflow.arrays import Ints
from hpflow.kernels.jit import kernel
from hpflow.kernels.native import at


@kernel
def interleave(rows: Ints, fill: int, table: Ints) -> None:
    """Put each of the rows (cell, mode) in a lane. Spare lanes get `fill`."""
    (cells, modes), lanes = rows.shape, table.shape[2]
    for cell in range(len(table) * lanes):
        lane = at(table, cell // lanes * modes * lanes + cell % lanes)
        for mode in range(modes):
            lane[mode * lanes] = rows[cell, mode] if cell < cells else fill


@kernel
def redirect(
    table: Ints, has_tail: Ints, size: int, first: int, count: int, marks: Ints, copied: Ints
) -> int:
    """Point a share's entries to its rows of the tail, unless it is the first to have them.

    The tail has `count` rows so far, of which this share's start at `first`, and `copied` says what
    each stands for. Returns the new count. `marks` has, for each entry of the extended vector, its
    latest row of the tail; -1 if it is untouched; or -2 - first for the share that owns it.
    """
    length, own = table.shape[1] * table.shape[2], -2 - first
    for block in range(len(table)):
        entries = at(table, block * length)
        for i in range(length):
            entry = entries[i]
            mark = at(marks, entry if entry >= 0 else len(marks) - 1)
            if mark[0] == -1 and 0 <= entry < size:
                mark[0] = own
            elif mark[0] != own:
                if mark[0] < first:
                    mark[0], copied[count] = count, entry
                    count += 1
                entries[i], has_tail[block] = size + mark[0], 1
    return count
