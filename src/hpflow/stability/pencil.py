"""The eigenvalue problem behind the inf-sup constant.

    sup over v of (div v, p) / |v|_1 = sqrt(p . S p),    S = B A^-1 B^T,

so beta^2 is the least eigenvalue of S p = lambda M p. A is the matrix of the H1 seminorm and M that
of the L2 norm, whatever the problem's viscosity and form. In each closed part of the domain the
pressures have mean zero.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpflow.arrays import Floats, Ints, chunks
from hpflow.physics.conditions import Boundary, Loaded, parts_with
from hpflow.physics.motions import free_motions
from hpflow.physics.problem import MixedProblem
from hpflow.physics.unknowns import constrain
from hpflow.runtime import parallel_map
from hpflow.space.mass import PressureMass
from hpflow.space.operators import Divergence, Form, Stiffness
from hpflow.space.space import Space
from hpflow.stability.quadrature import with_full_rules
from hpflow.stability.velocity import Seminorm, VelocitySolver

EXACT = 1e-10  # the accuracy of a velocity whose square is to be right to rounding
_SMALL_BLOCK = 64  # pressure modes of a cell


class Pencil:
    """S and M of a problem's spaces. `accuracy` is what most solves with A will be asked for."""

    def __init__(self, problem: MixedProblem, accuracy: float = EXACT) -> None:
        mesh, space = problem.mesh, with_full_rules(problem.space)
        at_rest = Boundary(tuple(replace(p, data=None) for p in problem.patches.patches))
        self.unknowns = constrain(space, at_rest, mesh.dimension, keep_flux=False)
        is_closed = ~parts_with(mesh, at_rest.coarse_sides(Loaded))  # in a compressible solid too
        # Translations that nothing holds have no seminorm and no divergence: springs fix them.
        no_parts = np.zeros_like(is_closed)
        motions = free_motions(self.unknowns, at_rest, [], False, no_parts)
        self.pressure = replace(
            problem.pressure_space, velocity=_for_products(problem.space, space)
        )
        self.system = Seminorm(
            self.unknowns,
            at_rest,
            Stiffness(space, Form()),
            np.zeros((0, mesh.dimension)),
            motions,
            pressure=self.pressure,
            is_closed=is_closed,
        )
        self._accuracy, self._is_closed = accuracy, is_closed
        self.parts = mesh.coarse.parts[mesh.parents]  # of each cell

    @property
    def size(self) -> int:
        return self.pressure.size

    @property
    def rank(self) -> int:
        """The dimension of the pressures, less the constants of closed parts."""
        return self.size - int(self._is_closed.sum())

    @cached_property
    def solve(self) -> VelocitySolver:
        return VelocitySolver(self.system, self._accuracy)

    @cached_property
    def divergence(self) -> Divergence:
        space, unknowns = self.pressure.velocity, self.unknowns
        free = unknowns.free if space is unknowns.space else space.subspace(unknowns.is_free)
        return Divergence(free, self.pressure)

    def gradient(self, p: Floats) -> Floats:
        """B^T p, as a vector like x."""
        return self.unknowns.restrict(self.divergence.transposed(p))

    def sources(self, x: Floats) -> Floats:
        """B x."""
        return self.divergence.apply(self.unknowns.expand(x))

    def schur(self, p: Floats, accuracy: float = EXACT) -> Floats:
        return self.sources(self.solve(self.gradient(p), accuracy))

    def singular_values(self, pressures: Floats) -> tuple[Floats, Floats]:
        """Rayleigh and Ritz on rows that are orthonormal in M: their betas, ascending, and modes.

        A beta is right to rounding of the largest, since B^T p is formed before it is squared.
        """
        forces = np.array([self.gradient(p) for p in pressures])
        products = np.array([forces @ self.solve(force, EXACT) for force in forces])
        values, vectors = np.linalg.eigh((products + products.T) / 2)
        return np.sqrt(np.maximum(values, 0)), vectors.T @ pressures

    # The mass matrix

    @cached_property
    def mass(self) -> PressureMass:
        return PressureMass(self.pressure)

    def mass_blocks(self, number: int, rows: Ints) -> Floats:
        """M on rows of a batch. A mode that a cell lacks is coupled to nothing."""
        blocks = self.mass.cell_matrices(number, rows)
        absent = self.pressure.batches[number].dofs[rows] < 0
        return blocks + absent[..., None] * np.eye(absent.shape[1]) * blocks[:, :1, :1]

    def times_mass(self, p: Floats) -> Floats:
        """M p. Small blocks are faster to keep than to apply by quadrature."""
        if self._has_large_blocks:
            return self.mass.apply(p)
        return _block_product(self.mass.diagonal * p, self._blocks, p)

    def solve_mass(self, r: Floats) -> Floats:
        """M^-1 r."""
        if self._has_large_blocks and self.mass.is_smooth:
            return self.mass.solve(r)
        return _block_product(r / self.mass.diagonal, self._inverse_blocks, r)

    @property
    def _has_large_blocks(self) -> bool:
        return max(len(batch.modes) for batch in self.pressure.batches) > _SMALL_BLOCK

    @cached_property
    def _blocks(self) -> list[tuple[Ints, Floats]]:
        return self._dense_blocks(np.ascontiguousarray)

    @cached_property
    def _inverse_blocks(self) -> list[tuple[Ints, Floats]]:
        return self._dense_blocks(np.linalg.inv)

    def _dense_blocks(self, finish: Callable[[Floats], Floats]) -> list[tuple[Ints, Floats]]:
        """The unknowns and the blocks of the cells on which M is not diagonal."""
        batches, _ = self.pressure.batches, self.mass
        tasks = [
            (number, np.arange(part.start, part.stop))
            for number, batch in enumerate(batches)
            if self.pressure.velocity.batches[number].geometry != "affine"
            for part in chunks(len(batch.dofs), len(batch.modes) ** 2, 2**19)
        ]
        return parallel_map(
            lambda t: (batches[t[0]].dofs[t[1]], finish(self.mass_blocks(*t))), tasks
        )

    # Constants

    def levelled(self, p: Floats) -> Floats:
        """Subtract the mean in each closed part, in place."""
        constants, means = self._constants
        p -= constants @ (means @ p)
        return p

    def balanced(self, r: Floats) -> Floats:
        """The transpose of `levelled`, in place."""
        constants, means = self._constants
        r -= means.T @ (constants.T @ r)
        return r

    @cached_property
    def _constants(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        """The constant of each part that is closed, and the functional that takes its mean."""
        space, shape = self.pressure, (self.size, len(self._is_closed))
        ones = self._is_closed[self.parts].astype(float)
        constants = sparse.csc_array((ones, (space.constants, self.parts)), shape)
        volumes, parts = np.bincount(self.parts, space.integrals[space.constants]), self.parts
        shares = space.integrals / volumes[parts[space.cells]]
        means = sparse.csr_array((shares, (parts[space.cells], np.arange(self.size))), shape[::-1])
        means.eliminate_zeros()
        return constants, means

    def noise(self, count: int = 1, seed: int = 0) -> Floats:
        """Random pressures, as rows, with about the same L2 norm in every mode."""
        rows = np.random.default_rng(seed).standard_normal((count, self.size))
        return np.array([self.levelled(row) for row in rows / np.sqrt(self.mass.diagonal)])


def _for_products(plain: Space, enriched: Space) -> Space:
    """B and M are polynomial, and the solver's rule is exact for them but on curved cells."""
    if plain is enriched:
        return plain
    pairs = zip(plain.batches, enriched.batches, strict=True)
    return replace(plain, batches=tuple(b if a.geometry == "curved" else a for a, b in pairs))


def _block_product(elsewhere: Floats, blocks: list[tuple[Ints, Floats]], x: Floats) -> Floats:
    extended, result = np.append(x, 0.0), np.append(elsewhere, 0.0)

    def work(block: tuple[Ints, Floats]) -> None:
        dofs, matrices = block
        result[dofs] = (matrices @ extended[dofs][..., None])[..., 0]

    parallel_map(work, blocks)
    return result[:-1]
