"""The action of the viscous, reaction and divergence forms on blocks of cells.

Values go to the Gauss points by one sweep per axis, and one more sweep per axis differentiates
their interpolant there. With J the Jacobian and C = det(J) J^-T, det(J) grad u = C grad_ref u.
Only C and one division by det(J) enter, so very thin cells keep their digits.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from hpflow.kernels.sweeps import (
    Factors,
    Split,
    Table,
    along,
    extents,
    gather,
    scatter,
    sized,
    transform,
)
from hpflow.kernels.trace import Pointer, Traced, Value, dot, loop, traced
from hpflow.kernels.unrolled import Unrolled

Viscous = Literal["gradient", "stress"] | None
Matrix = list[list[Value]]


class Quadrature(NamedTuple):
    """A batch's Gauss rule and geometry.

    `tangents` is (block, row, coordinate, lane), and `rows[point, a]` is the row that holds column
    a of J at that point. An affine cell has d rows; a multilinear one has a row per line of points.
    """

    weights: Traced
    differences: Factors | Unrolled
    tangents: Traced
    rows: Traced
    row_count: Traced


class Samples(NamedTuple):
    """A coefficient: values[block * block_step + point * point_step], a vector each."""

    values: Traced
    block_step: Traced
    point_step: Traced


class Cells(NamedTuple):
    """What a kernel knows of a space on one batch: its numbering, and its basis at the points."""

    table: Table
    basis: Factors | Unrolled


def sample(coefficient: Samples, block: Value, point: Value) -> Value:
    offset = block * coefficient.block_step + point * coefficient.point_step
    return coefficient.values.vectors()[offset]


def frame(rule: Quadrature, block: Value, point: Value, d: int) -> tuple[Matrix, Value]:
    """The columns of C, and det(J), at a point."""
    tangents = rule.tangents.vectors() + block * rule.row_count * d
    t = [[(tangents + rule.rows[point * d + a] * d)[i] for i in range(d)] for a in range(d)]
    if d == 2:
        areas = [[t[1][1], t[1][0] * -1], [t[0][1] * -1, t[0][0]]]
    else:
        areas = [
            [
                t[a - 2][i - 2] * t[a - 1][i - 1] - t[a - 2][i - 1] * t[a - 1][i - 2]
                for i in range(3)
            ]
            for a in range(3)
        ]
    return areas, dot(t[0], areas[0])


class Work:
    """A block's field at the Gauss points, in `d + 2` buffers of `stride` vectors each."""

    def __init__(
        self, scratch: Pointer, stride: Value, rule: Quadrature, d: int, components: int
    ) -> None:
        self.values, self.spare, *self.slopes = (scratch + k * stride for k in range(d + 2))
        self.rule, self.d, self.components = rule, d, components
        self.shape = [components, *extents(rule.differences, d, 0)]
        self.points: Traced = math.prod(self.shape[1:])

    def evaluate(self, cells: Cells, block: Value, x: Split, slopes: bool = True) -> None:
        gather(self.values, cells.table, block, x, self.components)
        self._transform(cells, transposed=False)
        for a in range(self.d if slopes else 0):
            along(self.slopes[a], self.values, self.rule.differences, a, self.shape)

    def integrate(
        self, cells: Cells, block: Value, y: Split, values: bool, slopes: bool = True
    ) -> None:
        """The transpose of `evaluate`, of the buffers that the point loop has set."""
        for a in range(self.d if slopes else 0):
            add = values or a > 0
            along(self.values, self.slopes[a], self.rule.differences, a, self.shape, True, add)
        self._transform(cells, transposed=True)
        scatter(self.values, cells.table, block, y, self.components)

    def _transform(self, cells: Cells, transposed: bool) -> None:
        self.values, self.spare = transform(
            self.values, self.spare, cells.basis, self.d, self.components, transposed
        )

    def gradient(self, point: Value, areas: Matrix) -> Matrix:
        """det(J) du_c/dx_i, as [c][i]."""
        slopes = [[s[c * self.points + point] for s in self.slopes] for c in range(self.components)]
        return [[dot(row, column) for column in zip(*areas, strict=True)] for row in slopes]

    def set_flux(self, point: Value, areas: Matrix, flux: Matrix) -> None:
        """Have `integrate` test flux[c][i] against det(J) dv_c/dx_i."""
        for c, row in enumerate(flux):
            for slopes, area in zip(self.slopes, areas, strict=True):
                slopes[c * self.points + point] = dot(row, area)


@traced
def apply_forms(
    blocks: Traced,
    scratch: Traced,
    stride: Traced,
    rule: Quadrature,
    coefficients: tuple[Samples, Samples],
    spaces: Sequence[Cells],
    sources: tuple[Split, Split],
    targets: tuple[Split, Split],
    factor: Traced,
    *,
    d: int,
    components: int,
    viscous: Viscous,
    constants: tuple[Unrolled, ...] = (),
) -> None:
    """Add factor (A u + B^T p, B u) to the targets, where B u = (q, div u).

    Each pair is (velocity, pressure), or (diffusion, reaction). What is None is left out.
    `constants` replace the differences, the velocity's basis and the pressure's, if there is one.
    """
    if constants:
        rule = rule._replace(differences=constants[0])
        pairs = zip(spaces, constants[1:], strict=False)
        spaces = [Cells(sized(cells.table, basis), basis) for cells, basis in pairs]
    (diffusion, reaction), (u, p), (force, divergence) = coefficients, sources, targets
    for block in loop(blocks[0], blocks[1]):
        work = Work(scratch.vectors(), stride, rule, d, components)
        pressure = Work(scratch.vectors() + (d + 2) * stride, stride, rule, d, 1)
        if u is not None:
            work.evaluate(spaces[0], block, u)
        if p is not None:
            pressure.evaluate(spaces[1], block, p, slopes=False)
        for point in loop(work.points):
            areas, volume = frame(rule, block, point, d)
            weight = volume.like(rule.weights[point] * factor)
            gradient = work.gradient(point, areas) if u is not None else []
            load = weight * pressure.values[point] if p is not None else None
            if viscous:
                scale = weight * sample(diffusion, block, point) / volume
                work.set_flux(point, areas, _flux(gradient, scale, load, viscous))
            elif load is not None:
                for a, c in ((a, c) for a in range(d) for c in range(d)):
                    work.slopes[a][c * work.points + point] = load * areas[a][c]
            if reaction is not None:
                mass = weight * volume * sample(reaction, block, point)
                for c in range(components):
                    work.values[c * work.points + point] *= mass
            if divergence is not None:
                trace = sum((gradient[i][i] for i in range(1, d)), gradient[0][0])
                pressure.values[point] = weight * trace
        if force is not None:
            work.integrate(spaces[0], block, force, values=reaction is not None)
        if divergence is not None:
            pressure.integrate(spaces[1], block, divergence, values=True, slopes=False)


def _flux(gradient: Matrix, scale: Value, load: Value | None, viscous: Viscous) -> Matrix:
    def entry(c: int, i: int) -> Value:
        rate = gradient[c][i] + gradient[i][c] if viscous == "stress" else gradient[c][i]
        return rate * scale + load if load is not None and c == i else rate * scale

    return [[entry(c, i) for i in range(len(row))] for c, row in enumerate(gradient)]


@traced
def apply_mass(
    blocks: Traced,
    scratch: Traced,
    stride: Traced,
    weights: Samples,
    cells: Cells,
    source: Split,
    target: Split,
    *,
    d: int,
) -> None:
    """Store V^T W V x, where V evaluates at the points. No two cells may share an unknown."""
    for block in loop(blocks[0], blocks[1]):
        field, spare = scratch.vectors(), scratch.vectors() + stride
        gather(field, cells.table, block, source, 1)
        field, spare = transform(field, spare, cells.basis, d, 1)
        for point in loop(math.prod(extents(cells.basis, d, 0))):
            field[point] *= sample(weights, block, point)
        field, spare = transform(field, spare, cells.basis, d, 1, transposed=True)
        scatter(field, cells.table, block, target, 1, add=False)
