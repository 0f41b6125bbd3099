"""Points, Jacobians and normals of cells, from the Legendre coefficients of their maps.

A map has the shape (cells, g + 1, ..., g + 1, d). A Jacobian is indexed [coordinate, axis].
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.reference.polynomials import (
    gauss,
    legendre,
    legendre_derivatives,
    legendre_differentiation,
    legendre_projection,
)
from hpflow.reference.tensor import cofactors, contract, determinant, gradient, kronecker


def positions(maps: Floats, axes: Sequence[Floats]) -> Floats:
    """The images of a tensor grid. An axis is (points,), or (cells, points) if the cells differ."""
    return contract(maps, [legendre(maps.shape[1] - 1, points) for points in axes])


def jacobians(maps: Floats, axes: Sequence[Floats]) -> Floats:
    degree = maps.shape[1] - 1
    return gradient(
        maps,
        [legendre(degree, points) for points in axes],
        [legendre_derivatives(degree, points) for points in axes],
    )


def determinants(maps: Floats, axes: Sequence[Floats]) -> Floats:
    if maps.shape[1] > 2:
        return determinant(jacobians(maps, axes))
    return contract(_determinant_modes(maps), [legendre(len(axes) - 1, points) for points in axes])


def _determinant_modes(maps: Floats) -> Floats:
    """Of a multilinear map it has degree d - 1, so d points per axis give it everywhere."""
    count, d = len(maps), maps.shape[-1]
    to_slopes, to_modes = _multilinear_tables(d)
    slopes = to_slopes @ maps.reshape(count, 2**d, d).T  # with the cells innermost
    values = determinant(slopes.reshape(d, d, d**d, count).transpose(2, 3, 0, 1))
    return (values.T @ to_modes.T).reshape(count, *[d] * d)


@cache
def _multilinear_tables(d: int) -> tuple[Floats, Floats]:
    """From a map to its Jacobian's columns at those points, and from values there to modes."""
    values, slopes = legendre(1, gauss(d)[0]), legendre_derivatives(1, gauss(d)[0])
    columns = [kronecker([slopes if a == b else values for b in range(d)]) for a in range(d)]
    return np.concatenate(columns), kronecker([legendre_projection(d - 1, d)] * d)


def at_points(maps: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The image and the Jacobian of one reference point in each cell."""
    count, d = points.shape
    values = legendre(maps.shape[1] - 1, points.T[:, :, None])
    tables = np.concatenate([values, values @ legendre_differentiation(maps.shape[1] - 1)], axis=2)
    found = contract(maps, list(tables)).reshape(count, 2**d, d)
    return found[:, 0], found[:, [2 ** (d - 1 - a) for a in range(d)]].transpose(0, 2, 1)


def side_axes(side: int, points: Floats, dimension: int) -> list[Floats]:
    """The tensor grid of `points` on one side of the reference cell."""
    end = np.array([2.0 * (side % 2) - 1])
    return [end if axis == side // 2 else points for axis in range(dimension)]


def area_vectors(jacobian: Floats, sides: Ints | int) -> Floats:
    """The outward normal times the surface element, on one side of each cell."""
    sides = np.broadcast_to(sides, len(jacobian))
    columns = cofactors(jacobian)[np.arange(len(jacobian)), ..., sides // 2]
    return columns * (2 * (sides % 2) - 1).reshape(-1, *[1] * (columns.ndim - 1))


def unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def multilinear_maps(corners: Floats, weights: Floats | None = None) -> Floats:
    """The maps of cells with these (cells, 2^d, d) corners, or of a box inside each.

    `weights` is (cells, d, 3): per axis, the distances of the box's centre from the two ends of
    the unit interval, and its width. Slopes come from differences of corners, and positions from
    sums with positive weights, so neither loses digits in a tiny box.
    """
    count, _, dimension = corners.shape
    maps = corners.transpose(1, 2, 0).reshape(*[2] * dimension, dimension, count).copy()
    for axis in range(dimension):
        low, high = np.moveaxis(maps, axis, 0)
        from_low, from_high, width = (0.5, 0.5, 1.0) if weights is None else weights[:, axis].T
        low[...], high[...] = from_high * low + from_low * high, (high - low) * (width / 2)
    return np.ascontiguousarray(np.moveaxis(maps, -1, 0))


def padded(maps: Floats, degree: int) -> Floats:
    """The same maps with zero coefficients up to `degree`."""
    return np.pad(maps, [(0, 0), *[(0, degree + 1 - n) for n in maps.shape[1:-1]], (0, 0)])
