"""The pressure's mass matrix with a weight.

It has a block per cell, which is diagonal where the weight times the Jacobian is constant.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.kernels.arguments import pack
from hpflow.kernels.forms import Cells, apply_mass
from hpflow.kernels.sweeps import factors
from hpflow.kernels.vectors import divide
from hpflow.reference.polynomials import gauss, legendre
from hpflow.reference.tensor import contract, outer
from hpflow.space.blocks import Pass, layout
from hpflow.space.pressure import PressureBatch, PressureSpace
from hpflow.space.quadrature import packed_samples
from hpflow.space.samples import Sample, cell_samples, map_samples

# Ratios of the largest to the least density in a cell.
_CONSTANT = 1 + 1e-13
_NEARLY_CONSTANT = 1.5
_SMOOTH = 30.0
_ROUNDING, _MOST_STEPS = 1e-14, 100


@dataclass(frozen=True, eq=False)
class _Cells:
    """Cells of one batch, with the weight times the Jacobian at their Gauss points."""

    batch: PressureBatch
    rows: Ints
    density: Floats

    @property
    def spread(self) -> Floats:
        flat = self.density.reshape(len(self.rows), -1)
        return flat.max(axis=1) / np.maximum(flat.min(axis=1), np.finfo(float).tiny)

    def between(self, least: float, most: float) -> "_Cells":
        chosen = (least < (spread := self.spread)) & (spread <= most)
        return _Cells(self.batch, self.rows[chosen], self.density[chosen])

    def tables(self) -> tuple[list[Floats], Floats]:
        points, weights = zip(*map(gauss, self.density.shape[1:]), strict=True)
        return [legendre(n - 1, x) for n, x in zip(self.batch.shape, points, strict=True)], outer(
            weights
        )

    def matrices(self) -> Floats:
        tables, weights = self.tables()
        pairs = [(table[:, :, None] * table[:, None]).reshape(len(table), -1).T for table in tables]
        places = [
            m[:, None] * n + m for m, n in zip(self.batch.modes.T, self.batch.shape, strict=True)
        ]
        matrices = contract(weights * self.density, pairs)[:, *places]
        present = self.batch.dofs[self.rows] >= 0
        return matrices * (present[:, :, None] & present[:, None])


def _squared_norms(degrees: Ints) -> Floats:
    """Of Legendre's polynomials on [-1, 1]."""
    return 2 / (2 * degrees + 1)


class _Product:
    """M(density) on some cells, or R^-1 M(1 / density) R^-1."""

    def __init__(self, size: int, parts: list[_Cells], is_inverse: bool) -> None:
        numbering, bases, samples = [], [], []
        for batch, group in itertools.groupby(parts, lambda cells: cells.batch):
            rows, densities = zip(*((own.rows, own.density) for own in group), strict=True)
            cells = _Cells(batch, np.concatenate(rows), np.concatenate(densities))
            (tables, weights), density = cells.tables(), cells.density
            if is_inverse:
                tables = [table / _squared_norms(np.arange(table.shape[1])) for table in tables]
            numbering.append(batch.in_tensors(cells.rows))
            bases.append(factors(tables, np.float64))
            weights = weights / density if is_inverse else weights * density
            samples.append(packed_samples(weights, np.float64))
        self._layout = layout(numbering, size, None, np.float64)
        stride = max(int(basis.shapes.max(axis=1).prod()) for basis in bases)
        kernel, spaces = apply_mass(d=len(bases[0].shapes)), map(Cells, self._layout.tables, bases)
        batches = [(kernel, pack(stride, *own)) for own in zip(samples, spaces, strict=True)]
        self._run = Pass(self._layout, 2 * stride, batches)

    def store(self, x: Floats, y: Floats) -> None:
        """Replace those cells' entries of y."""
        x = np.ascontiguousarray(x, np.float64)
        self._run(self._layout.target(x[:, None]), self._layout.target(y[:, None]))


class PressureMass:
    """The matrix of the integral of weight p q."""

    def __init__(
        self, space: PressureSpace, weight: Callable[[Sample], Floats] = lambda sample: np.ones(())
    ) -> None:
        self.space, self.weight_on = space, weight
        self.cell_means = np.empty(space.velocity.mesh.n_cells)  # of the weight times the Jacobian
        self._varied = [
            cells
            for cells in map_samples(self._varying_cells, cell_samples(space.velocity))
            if len(cells.rows)
        ]
        diagonal = np.empty(space.size + 1)  # exact for mean densities
        for cells, batch in zip(space.velocity.batches, space.batches, strict=True):
            norms = _squared_norms(batch.modes).prod(axis=1)
            diagonal[batch.dofs] = self.cell_means[cells.cells, None] * norms
        self.diagonal = diagonal[:-1]

    def apply(self, p: Floats) -> Floats:
        result = self.diagonal * p
        if self._varied:
            self._product.store(p, result)
        return result

    def approximate_solve(self, r: Floats) -> Floats:
        """A symmetric, positive approximation of the inverse.

        Where the density is smooth it is R^-1 M(1 / density) R^-1, with R the reference mass.
        """
        result, (smooth, rough) = np.empty(len(r)), self._inverses
        divide(result, 1, r, self.diagonal)
        if smooth:
            smooth.store(r, result)
        for dofs, inverses in rough:
            present = dofs >= 0
            result[dofs[present]] = (inverses @ (r[dofs] * present)[..., None])[present, 0]
        return result

    def solve(self, r: Floats) -> Floats:
        """The inverse to rounding, by conjugate gradients in every cell for itself."""
        starts = np.sort(self.space.constants)
        counts = np.diff(starts, append=len(r))

        def ratios(above: Floats, below: Floats) -> Floats:
            return np.divide(above, below, out=np.zeros(len(starts)), where=below > 0).repeat(
                counts
            )

        x, r, direction = np.zeros(len(r)), r.copy(), self._close_inverse(r)
        energies = np.add.reduceat(r * direction, starts)
        goals = _ROUNDING**2 * energies
        for _ in range(_MOST_STEPS):
            image = self.apply(direction)
            lengths = ratios(energies, np.add.reduceat(direction * image, starts))
            x += lengths * direction
            r -= lengths * image
            correction = self._close_inverse(r)
            last, energies = energies, np.add.reduceat(r * correction, starts)
            if (energies <= goals).all():
                return x + correction
            direction = correction + ratios(energies, last) * direction
        return x

    def _close_inverse(self, r: Floats) -> Floats:
        result = r / self.diagonal
        if self._varied:
            self._inverse_product.store(r, result)
        return result

    def cell_matrices(self, number: int, rows: Ints) -> Floats:
        """(cells, modes, modes) for rows of a batch, with zeros for the modes that a cell lacks."""
        velocity = self.space.velocity
        points = [gauss(n)[0] for n in velocity.batches[number].points]
        return self._cells(Sample(velocity, number, rows, points)).matrices()

    def _cells(self, sample: Sample) -> _Cells:
        density = sample.determinants * self.weight_on(sample)
        return _Cells(self.space.batches[sample.number], sample.rows, density)

    def _varying_cells(self, sample: Sample) -> _Cells:
        cells = self._cells(sample)
        assert sample.rule is not None
        flat = cells.density.reshape(len(cells.rows), -1)
        self.cell_means[sample.cells] = flat @ sample.rule.ravel() / sample.rule.sum()
        return cells.between(_CONSTANT, np.inf)

    @cached_property
    def _product(self) -> _Product:
        return _Product(self.space.size, self._varied, is_inverse=False)

    @cached_property
    def _inverse_product(self) -> _Product:
        return _Product(self.space.size, self._varied, is_inverse=True)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no cell's density varies so much that `solve` would take many steps."""
        return all(cells.spread.max() <= _SMOOTH for cells in self._varied)

    @cached_property
    def _inverses(self) -> tuple[_Product | None, list[tuple[Ints, Floats]]]:
        smooth = [cells.between(_NEARLY_CONSTANT, _SMOOTH) for cells in self._varied]
        rough = []
        for cells in (cells.between(_SMOOTH, np.inf) for cells in self._varied):
            if len(cells.rows):
                dofs, matrices = cells.batch.dofs[cells.rows], cells.matrices()
                absent = (dofs < 0)[..., None] * np.eye(dofs.shape[1]) * matrices[:, :1, :1]
                rough.append((dofs, np.linalg.inv(matrices + absent)))
        smooth = [cells for cells in smooth if len(cells.rows)]
        return _Product(self.space.size, smooth, is_inverse=True) if smooth else None, rough
