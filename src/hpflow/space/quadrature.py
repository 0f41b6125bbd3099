"""The geometry of a batch of cells at its Gauss points, for NumPy and for the kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from hpflow.arrays import Floats, Ints, chunks
from hpflow.kernels.forms import Quadrature, Samples
from hpflow.kernels.sweeps import factors
from hpflow.reference import polynomials as poly
from hpflow.reference import tensor
from hpflow.reference.polynomials import Basis
from hpflow.runtime import parallel_map
from hpflow.space.blocks import in_lanes, lane_count

Coefficient: TypeAlias = float | Callable[[Floats], Floats]
Part: TypeAlias = slice | Ints


@dataclass(frozen=True, eq=False)
class BatchRule:
    """A Gauss rule of `points` per axis on cells with the Legendre coefficients `maps`."""

    maps: Floats
    points: tuple[int, ...]
    is_affine: bool
    _packed: dict[tuple[DTypeLike, float], Quadrature] = field(default_factory=dict, init=False)

    @property
    def weights(self) -> Floats:
        return _weights(self.points)

    @property
    def differences(self) -> list[Floats]:
        return [_differences(count) for count in self.points]

    def tables(self, basis: Basis, degree: Sequence[int]) -> list[Floats]:
        return [basis(int(k), poly.gauss(n)[0]) for k, n in zip(degree, self.points, strict=True)]

    def positions(self, part: Part) -> Floats:
        return tensor.contract(self.maps[part], self.tables(poly.legendre, self._map_degree))

    def tangents(self, part: Part) -> list[Floats]:
        """Column a of J, as (cells, *points, d). An axis along which it is constant has size 1."""
        maps, d = self.maps[part], len(self.points)
        if self.is_affine:  # the coefficients of the modes that are linear in one coordinate
            ends = [[slice(a == b, 1 + (a == b)) for b in range(d)] for a in range(d)]
            return [maps[:, *modes] for modes in ends]
        values = self.tables(poly.legendre, self._map_degree)
        slopes = self.tables(poly.legendre_derivatives, self._map_degree)
        slopes = [table[:1] if table.shape[1] == 2 else table for table in slopes]
        return [tensor.contract(maps, [*values[:a], slopes[a], *values[a + 1 :]]) for a in range(d)]

    def frames(self, part: Part) -> tuple[Floats, Floats]:
        """det(J) J^-T as [i, a, *points, cell], and det(J) as [*points, cell]."""
        areas, volumes = self.distinct_frames(part)
        shape = (*self.points, volumes.shape[-1])
        return np.broadcast_to(areas, areas.shape[:2] + shape), np.broadcast_to(volumes, shape)

    def distinct_frames(self, part: Part) -> tuple[Floats, Floats]:
        """As `frames`, but affine cells have one point."""
        if not self.is_affine:
            return self._frames(part, self.points)
        areas, volumes = self._affine_frames
        return areas[..., part], volumes[..., part]

    @cached_property
    def _affine_frames(self) -> tuple[Floats, Floats]:
        return self._frames(slice(None), (1,) * len(self.points))

    def _frames(self, part: Part, points: tuple[int, ...]) -> tuple[Floats, Floats]:
        tangents, d = self.tangents(part), len(points)
        jacobians = np.empty((d, d, *points, len(tangents[0])))
        for a, tangent in enumerate(tangents):
            jacobians[:, a] = np.swapaxes(tangent, 0, -1)
        areas = tensor.cofactors(np.moveaxis(jacobians, (0, 1), (-2, -1)))
        areas = np.moveaxis(areas, (-2, -1), (0, 1))
        return areas, (jacobians[:, 0] * areas[:, 0]).sum(axis=0)

    @property
    def _map_degree(self) -> list[int]:
        return [size - 1 for size in self.maps.shape[1:-1]]

    def sample(self, coefficient: Coefficient) -> Floats:
        """A coefficient as (cells, *points), with every axis of size 1 if it is a number."""
        if not callable(coefficient):
            return np.full((1,) * (1 + len(self.points)), float(coefficient))
        values = np.empty((len(self.maps), *self.points))
        for part in chunks(len(values), math.prod(self.points)):
            values[part] = coefficient(self.positions(part))
        return values

    def packed(self, dtype: DTypeLike, length: float = 1.0) -> Quadrature:
        """The rule as the kernels read it, with coordinates in units of `length`."""
        if (dtype, length) not in self._packed:
            self._packed[dtype, length] = self._pack(dtype, length)
        return self._packed[dtype, length]

    def _pack(self, dtype: DTypeLike, length: float) -> Quadrature:
        rows, start = [], 0
        for tangent in self.tangents(slice(1)):
            own = np.arange(tangent[0, ..., 0].size).reshape(tangent.shape[1:-1])
            rows.append(start + np.broadcast_to(own, self.points))
            start += own.size
        lanes, d = lane_count(dtype), len(self.points)
        tangents = np.empty((-(-len(self.maps) // lanes), start * d, lanes), dtype)

        def fill(blocks: slice) -> None:
            columns = self.tangents(slice(blocks.start * lanes, blocks.stop * lanes))
            flat = np.concatenate([column.reshape(len(column), -1) for column in columns], axis=1)
            tangents[blocks] = in_lanes(flat / length, lanes, dtype)

        parallel_map(fill, chunks(len(tangents), tangents[0].size, 2**17))
        differences = factors(self.differences, dtype)
        table = np.stack(rows, axis=-1).reshape(-1, d).astype(np.int32)
        return Quadrature(self.weights.astype(dtype).ravel(), differences, tangents, table, start)


@cache
def _weights(points: tuple[int, ...]) -> Floats:
    return tensor.outer([poly.gauss(count)[1] for count in points])


@cache
def _differences(count: int) -> Floats:
    """From values at Gauss points to their interpolant's derivative. Rows sum to zero."""
    nodes, weights = poly.gauss(count)
    barycentric = (-1.0) ** np.arange(count) * np.sqrt((1 - nodes**2) * weights)
    matrix = barycentric / barycentric[:, None] / (nodes[:, None] - nodes + np.eye(count))
    return matrix - np.diag(matrix.sum(axis=1))


def packed_samples(values: Floats, dtype: DTypeLike) -> Samples:
    """The result of `BatchRule.sample` as the kernels read it."""
    packed = in_lanes(values, lane_count(dtype), dtype)
    return Samples(packed, 0, 0) if values.size == 1 else Samples(packed, values[0].size, 1)
