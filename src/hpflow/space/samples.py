"""Tensor grids of points on a few cells of one batch: where functions are evaluated and integrated.

Loads, integrals, probes and pictures all go through `Sample`. Operators have kernels of their own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from hpflow.arrays import Floats, Ints, chunks, group_rows
from hpflow.mesh import geometry
from hpflow.reference.polynomials import gauss, hierarchical, hierarchical_derivatives, legendre
from hpflow.reference.tensor import contract, determinant, inverse, outer
from hpflow.runtime import parallel_map
from hpflow.space.space import CellBatch, Space

Value = TypeVar("Value")

_INSIDE = 1 - 1e-10
_LEAST_SHARED = 1500  # points a sample; on fewer, threads only take turns at the GIL


class _lazy(Generic[Value]):
    """`cached_property` without its lock, which in Python 3.11 all instances share."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))


@dataclass(frozen=True, eq=False)
class Sample:
    """Data on a sample has the shape (cells, n_0, ..., n_(d-1), ...)."""

    space: Space
    number: int  # of the batch
    rows: Ints  # in the batch
    axes: Sequence[Floats]  # reference points per axis: (n,), or (cells, n)
    rule: Floats | None = None  # quadrature weights on the reference cell or side
    side: int | None = None
    places: Ints | None = None  # each cell's position in the list of sides or points asked for

    @property
    def batch(self) -> CellBatch:
        return self.space.batches[self.number]

    @property
    def cells(self) -> Ints:
        return self.batch.cells[self.rows]

    @_lazy
    def maps(self) -> Floats:
        return self.space.mesh.maps(self.cells)

    @_lazy
    def points(self) -> Floats:
        return geometry.positions(self.maps, self.axes)

    @_lazy
    def inner_points(self) -> Floats:
        """The points, those on a cell's rim a hair inside, for fields that jump between cells."""
        return geometry.positions(self.maps, [np.clip(x, -_INSIDE, _INSIDE) for x in self.axes])

    @_lazy
    def jacobians(self) -> Floats:
        return geometry.jacobians(self.maps, self.axes)

    @_lazy
    def determinants(self) -> Floats:
        if self.batch.geometry != "affine":
            return geometry.determinants(self.maps, self.axes)
        d = len(self.axes)
        constant = determinant(self.maps[:, *np.eye(d, dtype=int)]).reshape(-1, *[1] * d)
        return np.broadcast_to(constant, (len(constant), *(x.shape[-1] for x in self.axes)))

    @_lazy
    def inverse_jacobians(self) -> Floats:
        return inverse(self.jacobians)

    @_lazy
    def area_vectors(self) -> Floats:
        assert self.side is not None
        return geometry.area_vectors(self.jacobians, self.side)

    @_lazy
    def normals(self) -> Floats:
        return geometry.unit(self.area_vectors)

    @_lazy
    def weights(self) -> Floats:
        """Quadrature weights times the element of volume, or of area on a side."""
        assert self.rule is not None
        if self.side is None:
            return self.rule * self.determinants
        return self.rule * np.linalg.norm(self.area_vectors, axis=-1)

    @_lazy
    def basis(self) -> list[Floats]:
        return [hierarchical(k, x) for k, x in zip(self.batch.degree, self.axes, strict=True)]

    def values(self, coefficients: Floats) -> Floats:
        return contract(coefficients, self.basis)

    def gradients(self, coefficients: Floats) -> Floats:
        """Indexed [component, direction].

        The hats are differenced first, so that across a thin cell no digits are lost.
        """
        slopes = []
        for axis, (k, x) in enumerate(zip(self.batch.degree, self.axes, strict=True)):
            along = np.moveaxis(coefficients, axis + 1, 0)
            differenced = np.concatenate([along[1:2] - along[:1], along[2:]])
            tables = list(self.basis)
            tables[axis] = hierarchical_derivatives(k, x)[..., 1:]
            slopes.append(contract(np.moveaxis(differenced, 0, axis + 1), tables))
        return np.stack(slopes, axis=-1) @ self.inverse_jacobians

    def on_side(self, coefficients: np.ndarray) -> np.ndarray:
        """Of (cells, modes per axis, ...), the modes that live on the side: (cells, modes, ...)."""
        assert self.side is not None
        values = coefficients.shape[1 + len(self.axes) :]
        chosen = coefficients.take(self.side % 2, axis=1 + self.side // 2)
        return chosen.reshape(len(coefficients), -1, *values)

    def legendre_basis(self, shape: Sequence[int]) -> list[Floats]:
        return [legendre(n - 1, x) for n, x in zip(shape, self.axes, strict=True)]

    def integrals(self, values: Floats) -> Floats:
        """The integral over each cell or side: (cells, ...)."""
        weights = self.weights.reshape(len(self.rows), -1)
        flat = values.reshape(*weights.shape, *values.shape[self.weights.ndim :])
        return np.einsum("nq,nq...->n...", weights, flat)

    def moments(self, values: Floats) -> tuple[Ints, Floats]:
        """The integrals of (..., components) values times each basis function, for `add_up`."""
        tested = contract(values * self.weights[..., None], [table.T for table in self.basis])
        return self.batch.dofs[self.rows], tested * self.batch.signs[self.rows][..., None]


def map_samples(work: Callable[[Sample], Value], samples: Sequence[Sample]) -> list[Value]:
    """Run on all threads, on copies, so that each sample's arrays are freed when it is done."""
    points = sum(len(s.rows) * math.prod(x.shape[-1] for x in s.axes) for s in samples)
    if points < _LEAST_SHARED * len(samples):
        return [work(replace(sample)) for sample in samples]
    return parallel_map(lambda sample: work(replace(sample)), samples)


def cell_samples(space: Space, extra: int = 0) -> list[Sample]:
    """The batches' Gauss rules, with `extra` more points per axis, over all cells."""
    samples = []
    for number, batch in enumerate(space.batches):
        points, weights = zip(*(gauss(n + extra) for n in batch.points), strict=True)
        rows = np.arange(len(batch.cells))
        for part in _parts(space, number, len(rows), points):
            samples.append(Sample(space, number, rows[part], points, outer(weights)))
    return samples


def side_samples(space: Space, sides: Ints, extra: int = 0) -> list[Sample]:
    """Gauss rules on these sides of cells, where side s of cell c is 2 d c + s."""
    cells, which = np.divmod(sides, 2 * space.mesh.dimension)
    batches, rows = (place[cells] for place in space.places)
    samples = []
    for group in group_rows(np.column_stack([batches, which])):
        number, side = int(batches[group[0]]), int(which[group[0]])
        rules = [gauss(n + extra) for n in space.batches[number].points]
        rules[side // 2] = np.array([2.0 * (side % 2) - 1]), np.ones(1)
        points, weights = zip(*rules, strict=True)
        for part in _parts(space, number, len(group), points):
            places = group[part]
            samples.append(
                Sample(space, number, rows[places], points, outer(weights), side, places)
            )
    return samples


def point_samples(space: Space, cells: Ints, reference: Floats) -> list[Sample]:
    """One reference point in each of these cells."""
    batches, rows = (place[cells] for place in space.places)
    samples = []
    for group in group_rows(batches[:, None]):
        number = int(batches[group[0]])
        for part in _parts(space, number, len(group), []):
            places = group[part]
            axes = list(reference[places].T[:, :, None])
            samples.append(Sample(space, number, rows[places], axes, places=places))
    return samples


def _parts(space: Space, number: int, count: int, points: Sequence[Floats]) -> list[slice]:
    batch = space.batches[number]
    map_size = space.mesh.coarse.curved_maps[0].size // 8 if batch.geometry == "curved" else 0
    return chunks(count, max(math.prod(map(len, points)), batch.dofs[0].size, map_size), 2**15)


def load_vector(
    space: Space, samples: Sequence[Sample], field: Callable[[Sample], Floats], components: int
) -> Floats:
    """The integrals of a field times each of the space's basis functions: (size, components)."""
    return space.add_up(map_samples(lambda s: s.moments(field(s)), samples), components)


def cell_integrals(space: Space, field: Callable[[Sample], Floats], extra: int = 0) -> Floats:
    """The integral of a field over each cell: (cells, ...)."""
    samples = cell_samples(space, extra)
    found = np.concatenate(map_samples(lambda s: s.integrals(field(s)), samples))
    integrals = np.empty_like(found)
    integrals[np.concatenate([sample.cells for sample in samples])] = found
    return integrals
