"""Sparse matrices that act on some rows of a field (rows, components), on all threads."""

from typing import NamedTuple

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels import team
from hpflow.kernels.jit import kernel
from hpflow.kernels.native import at
from hpflow.kernels.vectors import equal_shares

_LEAST_SHARE = 4000  # rows per thread


class Rows(NamedTuple):
    """The rows `targets` of a matrix, compressed. The others are left alone."""

    targets: Ints
    starts: Ints
    columns: Ints
    weights: Floats

    def update(self, y: Floats, own: float, x: Floats) -> None:
        """y = own y + M x in those rows, for C-contiguous fields.

        They may be one array, if no row reads another that is written.
        """
        if count := len(self.targets):
            shares = equal_shares(count, _LEAST_SHARE)
            team.run([[_update.later(self, *ends, y, float(own), x)] for ends in shares])


def sparse_rows(rows: Ints, columns: Ints, weights: Floats) -> Rows:
    """The rows that have some of these entries, which may come in any order."""
    order = np.argsort(rows, kind="stable")
    rows = rows[order].astype(np.int32)
    is_start = np.ones(len(rows) + 1, bool)
    is_start[1:-1] = rows[1:] != rows[:-1]
    starts = np.flatnonzero(is_start)
    return Rows(rows[starts[:-1]], starts, columns[order].astype(np.int32), weights[order])


@kernel
def _update(matrix: Rows, first: int, last: int, y: Floats, own: float, x: Floats) -> None:
    width, columns, weights = y.shape[1], at(matrix.columns, 0), at(matrix.weights, 0)
    targets, starts = at(matrix.targets, 0), at(matrix.starts, 0)
    for i in range(first, last):
        for c in range(width):
            target, source, total = at(y, targets[i] * width + c), at(x, c), 0.0
            for k in range(starts[i], starts[i + 1]):
                total += weights[k] * source[columns[k] * width]
            target[0] = total + own * target[0] if own else total


def put_rows(x: Floats, rows: Ints, values: Floats) -> None:
    """x[rows] = values, several times faster for a C-contiguous x with short rows."""
    _copy(x, rows, np.ascontiguousarray(values), is_put=True)


def take_rows(x: Floats, rows: Ints) -> Floats:
    """x[rows], likewise."""
    values = np.empty((len(rows), x.shape[1]), x.dtype)
    _copy(np.ascontiguousarray(x), rows, values, is_put=False)
    return values


def add_rows(x: Floats, rows: Ints, values: Floats) -> None:
    """x[rows] += values for a C-contiguous x, where a row may come twice, and -1 is the last."""
    values = np.ascontiguousarray(values, x.dtype).reshape(rows.size, x.shape[1])
    _add_rows(x, rows.astype(np.int32, copy=False).ravel(), values)


@kernel
def _add_rows(x: Floats, rows: Ints, values: Floats) -> None:
    for i in range(len(rows)):
        for c in range(x.shape[1]):
            x[rows[i], c] += values[i, c]


def _copy(x: Floats, rows: Ints, values: Floats, is_put: bool) -> None:
    if values.shape != (len(rows), x.shape[1]):
        raise ValueError(f"{len(rows)} rows of a field {x.shape} do not make {values.shape}.")
    parts = [slice(*ends) for ends in equal_shares(len(rows))]
    team.run([[_copy_rows.later(x, rows[part], values[part], is_put)] for part in parts])


@kernel
def _copy_rows(x: Floats, rows: Ints, values: Floats, is_put: bool) -> None:
    width = x.shape[1]
    for i in range(len(rows)):
        there, here = at(x, rows[i] * width), at(values, i * width)
        for c in range(width):
            if is_put:
                there[c] = here[c]
            else:
                here[c] = there[c]
