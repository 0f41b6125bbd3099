"""The operators that all equations share, applied without a matrix or cell by cell as matrices."""

from __future__ import annotations

import copy
import itertools
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from hpflow.arrays import Floats, Ints, chunks
from hpflow.kernels.arguments import pack
from hpflow.kernels.forms import Cells, Samples, Viscous, apply_forms
from hpflow.kernels.sweeps import factors
from hpflow.kernels.unrolled import Unrolled
from hpflow.reference import polynomials as poly
from hpflow.reference.integrals import (
    Tables,
    Term,
    kronecker_sums,
    pair_integrals,
    square_integrals,
)
from hpflow.space.blocks import Layout, Pass, layout, repay_unrolling
from hpflow.space.quadrature import BatchRule, Coefficient, Part, packed_samples

if TYPE_CHECKING:
    from hpflow.space.pressure import PressureSpace
    from hpflow.space.space import Space

Passes = dict[tuple, Pass]  # those of `add_products` that an operator has made


@dataclass(frozen=True)
class Form:
    """diffusion grad u : grad v, or 2 diffusion e(u) : e(v) if `stress`; plus reaction u . v."""

    diffusion: Coefficient = 1.0
    reaction: Coefficient = 0.0
    stress: bool = False

    @property
    def has_reaction(self) -> bool:
        return callable(self.reaction) or self.reaction != 0


class Sampled:
    """A space at its Gauss points. All operators on one space share this."""

    def __init__(self, space: Space, rules: list[BatchRule]) -> None:
        self.rules, self.size, self._dependent = rules, space.size, space.dependent
        self._batches = space.batches
        self._packed: dict[DTypeLike, tuple[Layout, list[Cells]]] = {}
        self.tables: list[Tables] = [
            [rule.tables(basis, batch.degree) for basis in _BASES]
            for rule, batch in zip(rules, space.batches, strict=True)
        ]

    @cached_property
    def constants(self) -> list[tuple[Unrolled, ...]]:
        """For each batch the matrices to compile into its kernel, or none."""
        are_large = repay_unrolling([batch.dofs for batch in self._batches])
        return [
            (Unrolled(rule.differences), Unrolled(tables[0])) if is_large else ()
            for rule, tables, is_large in zip(self.rules, self.tables, are_large, strict=True)
        ]

    def packed(self, dtype: DTypeLike) -> tuple[Layout, list[Cells]]:
        if dtype not in self._packed:
            numbering = [(batch.dofs, batch.signs) for batch in self._batches]
            places = layout(numbering, self.size, self._dependent, dtype)
            bases = [factors(tables[0], dtype) for tables in self.tables]
            self._packed[dtype] = places, list(map(Cells, places.tables, bases))
        return self._packed[dtype]


_BASES = (poly.hierarchical, poly.hierarchical_derivatives)
_SAMPLED: WeakKeyDictionary[Space, Sampled] = WeakKeyDictionary()


def sampled(space: Space, rules: list[BatchRule] | None = None) -> Sampled:
    if space not in _SAMPLED:
        _SAMPLED[space] = Sampled(
            space,
            rules
            or [
                BatchRule(space.mesh.maps(batch.cells), batch.points, batch.geometry == "affine")
                for batch in space.batches
            ],
        )
    return _SAMPLED[space]


class Stiffness:
    """The matrix of a Form. Vectors are (size, components)."""

    def __init__(self, space: Space, form: Form) -> None:
        self.space, self.form, self.sampled = space, form, sampled(space)
        self.diffusion = [rule.sample(form.diffusion) for rule in self.sampled.rules]
        self.reaction = [rule.sample(form.reaction) for rule in self.sampled.rules]
        self._samples: dict[
            tuple[DTypeLike, float, float], list[tuple[Samples, Samples | None]]
        ] = {}
        self.passes: Passes = {}

    def on(self, subspace: Space) -> Stiffness:
        """The same operator on `space.subspace(...)`."""
        other = copy.copy(self)
        other.space, other.sampled = subspace, sampled(subspace, self.sampled.rules)
        other.passes = {}
        return other

    def apply(self, x: Floats) -> Floats:
        result = np.zeros(x.shape)
        add_products(self, None, u=_checked(x, self.space.size), force=_checked(result, len(x)))
        return result

    def samples(
        self, dtype: DTypeLike, length: float, unit: float
    ) -> list[tuple[Samples, Samples | None]]:
        """The coefficients for the kernels, in the given units of length and of diffusion."""
        if (key := (dtype, length, unit)) not in self._samples:
            self._samples[key] = [
                (
                    packed_samples(diffusion / unit, dtype),
                    packed_samples(reaction * (length**2 / unit), dtype)
                    if self.form.has_reaction
                    else None,
                )
                for diffusion, reaction in zip(self.diffusion, self.reaction, strict=True)
            ]
        return self._samples[key]

    def cell_matrices(self, batch_index: int, part: Part) -> Floats:
        """(cells, m, m) without signs. With `stress` the index is mode * d + component."""
        tables = self.sampled.tables[batch_index]
        rule, samples = self.sampled.rules[batch_index], (self.diffusion, self.reaction)
        if rule.is_affine and all(values[batch_index].size == 1 for values in samples):
            blocks = self._terms(batch_index, part, np.ones(()))
            weights = [poly.gauss(count)[1] for count in rule.points]
            integrals = partial(kronecker_sums, tables=tables, weights=weights)
        else:
            blocks = self._terms(batch_index, part, rule.weights)
            integrals = partial(pair_integrals, test=tables, trial=tables)
        if not self.form.stress:
            return integrals(blocks[0, 0])
        d, modes = len(tables[0]), self.space.batches[batch_index].dofs[0].size
        matrices = np.empty((blocks[0, 0][0, 0].shape[-1], modes, d, modes, d))
        for (i, j), terms in blocks.items():
            matrices[:, :, i, :, j] = block = integrals(terms)
            if i != j:
                matrices[:, :, j, :, i] = block.transpose(0, 2, 1)
        return matrices.reshape(-1, modes * d, modes * d)

    def diagonal(self) -> Floats:
        """(size,), or (size, d) with `stress`."""
        space = self.space
        components = space.mesh.dimension if self.form.stress else 1
        total = np.zeros((space.size + 1, components))
        for index, batch in enumerate(space.batches):
            dofs = batch.dofs.reshape(len(batch.dofs), -1)
            is_plain = _has_distinct_unknowns(dofs, space.size)
            plain, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
            for cells in (plain[part] for part in chunks(len(plain), dofs.shape[1])):
                blocks = self._terms(index, cells, self.sampled.rules[index].weights)
                for c in range(components):
                    values = square_integrals(blocks[c, c], self.sampled.tables[index])
                    np.add.at(total[:, c], dofs[cells].ravel(), values.ravel())
            for part in chunks(len(others), dofs.shape[1] ** 2, 2**20):
                total[:-1] += self._constrained_diagonal(index, others[part], components)
        return total[:-1] if self.form.stress else total[:-1, 0]

    def _constrained_diagonal(self, index: int, cells: Ints, components: int) -> Floats:
        """The share of cells in which several coefficients involve one unknown."""
        space, n = self.space, len(cells)
        batch, zero = space.batches[index], sparse.csr_array((1, space.size))
        rows = sparse.vstack([sparse.eye_array(space.size), space.dependent, zero], format="csr")
        picks = rows[batch.dofs[cells].ravel()].multiply(batch.signs[cells].reshape(-1, 1)).tocsr()
        matrices, sums = self.cell_matrices(index, cells), []
        for c in range(components):
            own = matrices[:, c::components, c::components]
            blocks = sparse.bsr_array((own, np.arange(n), np.arange(n + 1)))
            sums.append(picks.multiply(blocks.tocsr() @ picks).sum(axis=0))
        return np.column_stack(sums)

    def _terms(
        self, index: int, part: Part, weights: Floats
    ) -> dict[tuple[int, int], dict[Term, Floats]]:
        """For each pair i <= j of test and trial components, the weights of its integrals."""
        areas, volume = self.sampled.rules[index].distinct_frames(part)
        weights, axes = weights[..., None], range(len(areas))
        scaled = areas * (weights * _cells_last(self.diffusion[index], part) / volume)
        pairs = [(a, b) for a in axes for b in axes]
        metric = np.einsum("ia...,ib...->ab...", scaled, areas)
        scalar: dict[Term, Floats] = {pair: metric[pair] for pair in pairs}
        if self.form.has_reaction:
            scalar[None, None] = weights * _cells_last(self.reaction[index], part) * volume
        if not self.form.stress:
            return {(0, 0): {t: w for t, w in scalar.items() if t[0] == t[1] or w.any()}}
        blocks = {}
        for i, j in itertools.combinations_with_replacement(axes, 2):
            cross: dict[Term, Floats] = {(a, b): scaled[j, a] * areas[i, b] for a, b in pairs}
            blocks[i, j] = {t: w + cross.get(t, 0) for t, w in scalar.items()} if i == j else cross
        return blocks


def _cells_last(samples: Floats, part: Part) -> Floats:
    return samples.ravel() if samples.size == 1 else np.moveaxis(samples[part], 0, -1)


def _has_distinct_unknowns(dofs: Ints, size: int) -> np.ndarray:
    ordered = np.sort(dofs, axis=1)
    repeats = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)
    return (ordered[:, -1] < size) & ~repeats.any(axis=1)


class Divergence:
    """The matrix B of (q, div u). Velocities are (size, d), and pressures (size,)."""

    def __init__(self, space: Space, pressure_space: PressureSpace) -> None:
        self.space, self.pressure_space, self.sampled = space, pressure_space, sampled(space)
        self.passes: Passes = {}
        self._tables = [
            rule.tables(poly.legendre, batch.modes.max(axis=0, initial=0))
            for rule, batch in zip(self.sampled.rules, pressure_space.batches, strict=True)
        ]

    def on(self, subspace: Space) -> Divergence:
        sampled(subspace, self.sampled.rules)
        return Divergence(subspace, self.pressure_space)

    def apply(self, u: Floats) -> Floats:
        result = np.zeros(self.pressure_space.size)
        add_products(None, self, u=_checked(u, self.space.size), divergence=result)
        return result

    def transposed(self, p: Floats) -> Floats:
        result = np.zeros((self.space.size, self.space.mesh.dimension))
        add_products(None, self, p=_checked(p, self.pressure_space.size), force=result)
        return result

    def cell_matrices(self, batch_index: int, part: Part) -> Floats:
        """(cells, pressure modes, m * d) without signs, at the index mode * d + component."""
        rule, test = self.sampled.rules[batch_index], self._tables[batch_index]
        modes = self.pressure_space.batches[batch_index].places
        areas = rule.frames(part)[0] * rule.weights[..., None]
        trial = self.sampled.tables[batch_index]
        columns = [
            pair_integrals({(None, a): w for a, w in enumerate(row)}, [test], trial)[:, modes]
            for row in areas
        ]
        cells, rows, count = columns[0].shape
        return np.stack(columns, axis=-1).reshape(cells, rows, count * len(areas))

    @cached_property
    def constants(self) -> list[tuple[Unrolled, ...]]:
        pairs = zip(self.sampled.constants, self._tables, strict=True)
        return [shared and (*shared, Unrolled(tables)) for shared, tables in pairs]

    @cached_property
    def packed(self) -> tuple[Layout, list[Cells]]:
        """The pressure's modes, placed in the least tensor product that holds them."""
        numbering = [batch.in_tensors() for batch in self.pressure_space.batches]
        shares = self.sampled.packed(np.float64)[0].shares
        places = layout(numbering, self.pressure_space.size, None, np.float64, shares)
        bases = [factors(tables, np.float64) for tables in self._tables]
        return places, list(map(Cells, places.tables, bases))


def _checked(x: Floats, size: int) -> Floats:
    if len(x) != size:
        raise ValueError(f"The vector has {len(x)} rows, and the space {size} unknowns.")
    return np.ascontiguousarray(x[:, None] if x.ndim == 1 else x, np.float64)


def add_products(
    stiffness: Stiffness | None,
    coupling: Divergence | None,
    *,
    u: Floats | None = None,
    p: Floats | None = None,
    force: Floats | None = None,
    divergence: Floats | None = None,
    factor: float = 1.0,
    units: tuple[float, float] = (1.0, 1.0),
) -> None:
    """In one pass over the cells, force += factor (A u + B^T p) and divergence += factor B u.

    Arrays are C-contiguous and of one precision, which must be double if there is a pressure.
    `units` are those of length and of diffusion in which A is taken.
    """
    operator, velocity = coupling or stiffness, force if u is None else u
    assert operator is not None and velocity is not None
    dtype, components = velocity.dtype.type, velocity.shape[1]
    if (key := (coupling and stiffness, dtype, components, units)) not in operator.passes:
        operator.passes[key] = _product_pass(stiffness, coupling, dtype, components, units)
    places = operator.sampled.packed(dtype)[0]
    pressure_places = coupling.packed[0] if coupling else places
    sources = (
        None if u is None else places.source(u),
        None if p is None else pressure_places.source(p.reshape(len(p), 1)),
    )
    targets = (
        None if force is None else places.target(force),
        None if divergence is None else pressure_places.target(divergence[:, None]),
    )
    operator.passes[key](sources, targets, float(factor))
    for owner, target in zip((places, pressure_places), targets, strict=True):
        if target is not None:
            owner.finish(target)


def _product_pass(
    stiffness: Stiffness | None,
    coupling: Divergence | None,
    dtype: DTypeLike,
    components: int,
    units: tuple[float, float],
) -> Pass:
    operator = coupling or stiffness
    assert operator is not None
    d = operator.space.mesh.dimension
    viscous: Viscous = None
    if stiffness:
        viscous = "stress" if stiffness.form.stress else "gradient"
    if components != d and (coupling or viscous == "stress"):
        raise ValueError(f"The vector has {components} components. This operator needs {d}.")
    places, cells = operator.sampled.packed(dtype)
    spaces = zip(cells, coupling.packed[1] if coupling else [None] * len(cells), strict=True)
    samples = stiffness.samples(dtype, *units) if stiffness else [(None, None)] * len(cells)
    geometry = [rule.packed(dtype, units[0]) for rule in operator.sampled.rules]
    strides = [components * len(rule.weights) + 1 for rule in geometry]
    kernels = [
        apply_forms(d=d, components=components, viscous=viscous, constants=constants)
        for constants in (coupling or operator.sampled).constants
    ]
    fixed = map(pack, strides, geometry, samples, spaces)
    return Pass(places, (d + 4) * max(strides), zip(kernels, fixed, strict=True))
