"""The preconditioner of the pressure's Schur complement S = B A^-1 B^T + C.

On a compact domain S is close to the mass matrix over the viscosity, whatever h, k and the aspect
ratio. In a long channel it is not: a pressure that varies slowly drives the lubrication flow
u = -w grad p, where A w = 1, so S acts on it like -div(w grad p). The inverse of that operator, on
continuous pressures, is added to the inverse of the mass matrix.
"""

from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from hpflow.arrays import Floats, Ints, group_rows
from hpflow.kernels.vectors import assign
from hpflow.linalg.cells import CellSystem
from hpflow.linalg.cholesky import cholesky
from hpflow.linalg.gmres import Operator
from hpflow.mesh.mesh import Mesh
from hpflow.physics.conditions import Boundary, Given, Loaded
from hpflow.physics.system import System, stiffness_blocks
from hpflow.reference.polynomials import hierarchical_to_legendre
from hpflow.reference.tensor import contract
from hpflow.space.build import continuous_space
from hpflow.space.function import Function
from hpflow.space.mass import PressureMass
from hpflow.space.operators import Form, Stiffness
from hpflow.space.pressure import PressureSpace
from hpflow.space.samples import Sample, cell_samples, load_vector
from hpflow.space.space import Space

_SLENDER = 18.0  # the domain's diameter over (volume / wall area): a channel of about 8 : 1


class PressurePreconditioner:
    """`solve_velocity` applies A^-1, or a rough approximation of it, to a vector like x."""

    def __init__(self, system: System, solve_velocity: Operator | None) -> None:
        assert system.pressure is not None and system.is_closed is not None
        space, mesh = system.pressure, system.unknowns.space.mesh
        self.mass = PressureMass(space, partial(_mass_weight, system))
        self._channel = None
        if solve_velocity and _is_slender(mesh.share.whole, system.boundary):
            self._channel = self._lubrication(system, solve_velocity)
        parts, self._share = mesh.coarse.parts[mesh.parents], mesh.share
        closed = np.flatnonzero(system.is_closed[parts])
        self._closed = closed[np.argsort(space.constants[closed])]  # in the order of memory
        self._constants, self._parts = space.constants[self._closed], parts[self._closed]
        self._is_one_part = len(system.is_closed) == 1
        self._shares = self.mass.cell_means[self._closed]
        self._shares /= self._part_sums(self._shares)

    def __call__(self, r: Floats) -> Floats:
        """In closed parts it ignores a net source, and gives a pressure of weighted mean zero."""
        r = self.without_net_source(r)
        z = self.mass.approximate_solve(r)
        if self._channel:
            z += self._channel(r)
        self.remove_mean(z)
        return z

    def remove_mean(self, p: Floats) -> None:
        constants = p.take(self._constants)
        p[self._constants] = constants - self._part_sums(self._shares * constants)

    def without_net_source(self, r: Floats) -> Floats:
        balanced, constants = np.empty(len(r)), r.take(self._constants)
        assign(balanced, 1, r)
        balanced[self._constants] = constants - self._shares * self._part_sums(constants)
        return balanced

    def _part_sums(self, values: Floats) -> Floats:
        if self._is_one_part:
            return self._share.total(values, self._closed)
        return self._share.by_part(values, self._closed)[self._parts]

    def _lubrication(self, system: System, solve_velocity: Operator) -> Operator:
        return Lubrication(system, solve_velocity)


def _mass_weight(system: System, sample: Sample) -> Floats:
    form, samples = system.stiffness.form, system.stiffness.diffusion[sample.number]
    viscosity = samples.ravel()[0] if samples.size == 1 else samples[sample.rows]
    weight = 1 / (viscosity * (2 if form.stress else 1))
    return weight + system.compliance.weight_on(sample) if system.compliance else weight


def _is_slender(mesh: Mesh, boundary: Boundary) -> bool:
    volumes = mesh.sizes.prod(axis=1)
    cells, side = np.divmod(mesh.sides_in(boundary.coarse_sides(Given)), 2 * mesh.dimension)
    wall_area = (volumes[cells] / mesh.sizes[cells, side // 2]).sum()
    lows, highs = (mesh.centres + sign * mesh.sizes.max(axis=1)[:, None] / 2 for sign in (-1, 1))
    extent = np.minimum(highs.max(axis=0) - lows.min(axis=0), np.ptp(mesh.coarse.vertices, axis=0))
    return bool(np.linalg.norm(extent) * wall_area > _SLENDER * volumes.sum())


class Lubrication:
    """Q (-div w grad + C)^-1 Q^T, where Q projects continuous pressures onto the pressure space."""

    def __init__(self, system: System, solve_velocity: Operator) -> None:
        assert system.pressure is not None and system.is_closed is not None
        mesh = system.unknowns.space.mesh
        mobility, volumes = _mobility(system, solve_velocity), mesh.sizes.prod(axis=1)
        logarithms = mesh.share.joined(
            np.array([np.log(s).mean() for s in system.stiffness.diffusion])
        )
        mean_mobility = mesh.share.total(mobility * volumes) / mesh.share.total(volumes)
        width = np.sqrt(12 * np.exp(logarithms.mean()) * mean_mobility)
        # Along a cell much longer than the channel is wide, every mode varies slowly.
        space = self._continuous(system.unknowns.space, 3 * width)
        is_free = ~space.on_sides(system.boundary.coarse_sides(Loaded))
        first_cells = np.unique(mesh.coarse.parts, return_index=True)[1]
        corners = mesh.coarse.topology.ids[first_cells[system.is_closed], 0]
        is_free &= ~np.isin(mesh.skeleton.carriers[space.entities], corners)
        space = space.subspace(is_free)
        terms = [(Stiffness(space, Form()), mobility)]
        if system.compliance:
            compliance = system.compliance.cell_means * 2**mesh.dimension / volumes
            terms.append(
                (Stiffness(space, Form(0.0, 1.0)), compliance + 1e-12 * mobility / width**2)
            )

        def matrices(number: int, rows: Ints) -> Floats:
            cells = space.batches[number].cells[rows]
            return reduce(
                np.add, (w[cells, None, None] * s.cell_matrices(number, rows) for s, w in terms)
            )

        blocks = [
            replace(block, matrices=partial(matrices, number))
            for number, block in enumerate(stiffness_blocks(terms[0][0]))
        ]
        self._solve = self._inverse(space, CellSystem(space.size, blocks, space.dependent))
        self._projection = _projection(space, system.pressure)
        self._transpose = self._projection.T

    def __call__(self, r: Floats) -> Floats:
        return self._projection @ self._solve(self._transpose @ r)

    def _continuous(self, velocity: Space, length: float) -> Space:
        """The velocity's degrees along sides above this length, and degree 1 along the others."""
        mesh = velocity.mesh
        return continuous_space(mesh, np.where(mesh.sizes > length, velocity.degrees, 1))

    def _inverse(self, space: Space, cells: CellSystem) -> Operator:
        return cholesky(cells).solve


def _mobility(system: System, solve_velocity: Operator) -> Floats:
    """Each cell's mean speed under a unit force, in the direction in which it is largest."""
    unknowns, free = system.unknowns, system.unknowns.free
    unit = load_vector(free, cell_samples(free), lambda s: np.ones((*s.weights.shape, 1)), 1)
    directions = np.eye(unknowns.components)
    speeds = [
        unknowns.expand(solve_velocity(unknowns.restrict(unit * direction))) @ direction
        for direction in (directions if system.is_coupled else directions[:1])
    ]
    function, means = Function(free, np.column_stack(speeds)), np.empty(free.mesh.n_cells)
    for number, batch in enumerate(free.batches):
        averages = [hierarchical_to_legendre(k)[:1] for k in batch.degree]
        values = contract(function.coefficients(number), averages)
        means[batch.cells] = np.abs(values).reshape(len(batch.cells), -1).max(axis=1)
    return np.maximum(means, 1e-10 * free.mesh.share.largest(means.max()))


def _projection(space: Space, pressure: PressureSpace) -> sparse.csr_array:
    """The truncation of each cell's Legendre series, as a matrix."""
    (batches, rows), (own_batches, own_rows) = space.places, pressure.velocity.places
    entries = []
    for cells in group_rows(np.column_stack([batches, own_batches])):
        batch, modes = space.batches[batches[cells[0]]], pressure.batches[own_batches[cells[0]]]
        tables = [
            np.pad(hierarchical_to_legendre(k), [(0, n), (0, 0)])[own]
            for k, n, own in zip(batch.degree, modes.shape, modes.modes.T, strict=True)
        ]
        table = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), tables)
        i, j = np.nonzero(table)
        dofs, signs = (
            t[rows[cells]].reshape(len(cells), -1)[:, j] for t in (batch.dofs, batch.signs)
        )
        targets = modes.dofs[own_rows[cells]][:, i]
        used = (dofs >= 0) & (targets >= 0)
        entries.append(((signs * table[i, j])[used], targets[used], dofs[used]))
    values, targets, dofs = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (targets, dofs)), (pressure.size, space.extended_size - 1))
    return matrix[:, : space.size] + matrix[:, space.size :] @ space.dependent
