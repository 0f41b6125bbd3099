"""The discontinuous pressure: on each cell, some of the tensor Legendre modes.

P(k-1) is stable for all degrees on well-shaped cells (Schieweck), and Q(k-2) for all aspect ratios
(Toselli and Schwab). P(k-1) has only d modes outside Q(k-2): P_(k-1) of one coordinate. `auto` is
Q(k-2) plus those of them that vary along a short side. Its stability is measured, not proved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpflow.arrays import Floats, Ints, Mask
from hpflow.errors import unknown_name
from hpflow.reference.tensor import contract
from hpflow.space.samples import Sample, cell_samples, map_samples
from hpflow.space.space import Space

STABLE_KINDS = ("auto", "P(k-1)", "Q(k-2)")
KINDS = (*STABLE_KINDS, "Q(k-1)", "constant")

_SHORT_SIDE = 2.5 * (1 + 1e-9)  # at most this times the cell's least width


@dataclass(frozen=True, eq=False)
class PressureBatch:
    modes: Ints  # (modes, d): Legendre degrees per axis, the constant first
    dofs: Ints  # (cells, modes), -1 where a cell lacks the mode

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.modes.max(axis=0) + 1).tolist())

    @property
    def places(self) -> Ints:
        """Of the modes, in the flattened tensor of that shape."""
        return np.asarray(np.ravel_multi_index(tuple(self.modes.T), self.shape))

    def in_tensors(self, rows: Ints | slice = slice(None)) -> tuple[Ints, Ints]:
        """The dofs and signs of these cells as a CellBatch has them, flattened."""
        own = self.dofs[rows]
        dofs = np.full((len(own), math.prod(self.shape)), -1, np.int32)
        dofs[:, self.places] = own
        return dofs, np.ones(dofs.shape, np.int8)

    def gather(self, extended: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The full tensors of these cells' coefficients, from a vector that ends with a zero."""
        values = extended[self.dofs[rows]]
        tensors = np.zeros((len(values), *self.shape, *extended.shape[1:]))
        tensors[:, *self.modes.T] = values
        return tensors


@dataclass(frozen=True, eq=False)
class PressureSpace:
    """Its batches have the cells of the velocity's batches."""

    velocity: Space
    kind: str
    batches: tuple[PressureBatch, ...]
    size: int

    @cached_property
    def constants(self) -> Ints:
        """The unknown of each cell's constant mode. The cell's others follow it."""
        constants = np.empty(self.velocity.mesh.n_cells, np.int64)
        for cells, batch in zip(self.velocity.batches, self.batches, strict=True):
            constants[cells.cells] = batch.dofs[:, 0]
        return constants

    @cached_property
    def cells(self) -> Ints:
        """The cell of each unknown."""
        order = np.argsort(self.constants)
        return np.repeat(order, np.diff(self.constants[order], append=self.size))

    @cached_property
    def integrals(self) -> Floats:
        """The integral of each basis function."""
        return self.moments(lambda sample: np.ones(()))

    def moments(self, field: Callable[[Sample], Floats], extra: int = 0) -> Floats:
        """The integrals of a scalar field times each basis function."""
        extended = np.zeros(self.size + 1)

        def work(sample: Sample) -> None:
            batch = self.batches[sample.number]
            tables = [table.T for table in sample.legendre_basis(batch.shape)]
            tested = contract(field(sample) * sample.weights, tables)
            extended[batch.dofs[sample.rows]] = tested[:, *batch.modes.T]

        map_samples(work, cell_samples(self.velocity, extra))
        return extended[:-1]


def pressure_space(velocity: Space, kind: str = "auto") -> PressureSpace:
    if kind not in KINDS:
        raise unknown_name("pressure space", kind, KINDS[:-1])
    batches, size = [], 0
    for batch in velocity.batches:
        modes, has_mode = _modes(kind, np.array(batch.degree), velocity.mesh.sizes[batch.cells])
        numbers = size - 1 + np.cumsum(has_mode, dtype=np.int32).reshape(has_mode.shape)
        batches.append(PressureBatch(modes, np.where(has_mode, numbers, -1)))
        size += int(has_mode.sum())
    return PressureSpace(velocity, kind, tuple(batches), size)


def _modes(kind: str, degree: Ints, sizes: Floats) -> tuple[Ints, Mask]:
    """The modes that some cell has, and which cell has which."""
    modes = np.argwhere(np.ones(degree, bool))
    if kind == "P(k-1)":
        modes = modes[modes.sum(axis=1) < degree.min()]
    elif kind == "constant":
        modes = modes[:1]
    elif kind != "Q(k-1)":
        modes = modes[(modes < degree - 1).all(axis=1)]
    has_mode = np.ones((len(sizes), len(modes)), bool)
    if kind == "auto":
        is_short = sizes <= _SHORT_SIDE * sizes.min(axis=1, keepdims=True)
        used = is_short.any(axis=0)
        modes = np.vstack([modes, np.diag(degree - 1)[used]])
        has_mode = np.hstack([has_mode, is_short[:, used]])
    return modes, has_mode
