"""What is left to solve for once the boundary conditions hold: u = P x + g.

A field u is (space.size, components). Without its given values it is (free.size, components). The
vector x is that, flattened, without the entries that slip walls bind.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpflow.arrays import Floats, Ints, Mask
from hpflow.kernels.rows import put_rows, take_rows
from hpflow.linalg.cells import CellBlock, CellSystem
from hpflow.physics.boundary_values import lift
from hpflow.physics.conditions import Boundary, Given, Slip
from hpflow.physics.slip import slip_constraints
from hpflow.space.space import Space


@dataclass(frozen=True, eq=False)
class Unknowns:
    space: Space
    components: int
    is_free: Mask  # the unknowns of `space` that have no given value
    free: Space  # their subspace
    lift: Floats  # g
    kept: Ints | None = None  # with slip walls: the entries of the flat free vector that x holds
    slip: sparse.csr_array | None = None  # and the matrix that gives all entries from x

    @property
    def size(self) -> int:
        return self.free.size * self.components if self.kept is None else len(self.kept)

    @property
    def entities(self) -> Ints:
        """The entity of the skeleton that has each entry of x."""
        entities = np.repeat(self.free.entities, self.components)
        return entities if self.kept is None else entities[self.kept]

    @cached_property
    def _free_rows(self) -> Ints:
        return np.flatnonzero(self.is_free).astype(np.int32)

    @cached_property
    def _has_lift(self) -> bool:
        return bool(self.lift.any())

    def expand(self, x: Floats) -> Floats:
        """From x to (free.size, components)."""
        return (x if self.slip is None else self.slip @ x).reshape(-1, self.components)

    def restrict(self, y: Floats) -> Floats:
        """The transpose of `expand`."""
        return y.ravel() if self.slip is None else self.slip.T @ y.ravel()

    def field(self, x: Floats) -> Floats:
        """P x + g."""
        u = self.embed(x)
        return np.add(u, self.lift, out=u) if self._has_lift else u

    def embed(self, x: Floats) -> Floats:
        """P x."""
        u = np.zeros(self.lift.shape)
        put_rows(u, self._free_rows, self.expand(x))
        return u

    def pick(self, u: Floats) -> Floats:
        """The x of a field that meets the conditions."""
        flat = self._free_part(u).ravel()
        return flat if self.kept is None else flat[self.kept]

    def tested(self, forces: Floats) -> Floats:
        """P^T times a (space.size, components) vector."""
        return self.restrict(self._free_part(forces))

    def _free_part(self, field: Floats) -> Floats:
        return take_rows(field.reshape(self.lift.shape), self._free_rows)

    def coupled(self, blocks: list[CellBlock]) -> CellSystem:
        """The system over x of blocks that point into `free` and whose matrices mix components.

        Their matrices have the index mode * components + component.
        """
        c, flat_size = self.components, self.free.size * self.components
        numbers = np.arange(self.free.extended_size * c, dtype=np.int32)
        numbers[-c:] = -1
        dependent = sparse.kron(self.free.dependent, sparse.eye_array(c), "csr")
        if self.slip is not None and self.kept is not None:
            bound = np.setdiff1d(np.arange(flat_size), self.kept, assume_unique=True)
            numbers[np.concatenate([self.kept, bound])] = np.arange(flat_size)
            dependent = sparse.vstack([self.slip[bound], dependent @ self.slip], "csr")
        widened = [
            CellBlock(
                numbers.reshape(-1, c)[block.dofs].reshape(len(block.dofs), -1),
                np.repeat(block.signs, c, axis=1),
                block.centres,
                block.matrices,
            )
            for block in blocks
        ]
        return CellSystem(self.size, widened, sparse.csr_array(dependent))


def constrain(space: Space, boundary: Boundary, components: int, keep_flux: bool) -> Unknowns:
    is_free = ~space.on_sides(boundary.coarse_sides(Given))
    free, given = space.subspace(is_free), lift(space, boundary, components, keep_flux)
    if not boundary.has(Slip):
        return Unknowns(space, components, is_free, free, given)
    bound, matrix = slip_constraints(space, boundary, is_free)
    given.ravel()[bound] = matrix @ given.ravel()
    is_kept = np.repeat(is_free, components)
    places = np.cumsum(is_kept) - 1
    is_kept[bound] = False
    kept = np.flatnonzero(is_kept)
    stacked = sparse.vstack([sparse.eye_array(len(kept)), matrix[:, kept]], "csr")
    slip = stacked[np.argsort(np.concatenate([kept, bound]))]
    return Unknowns(space, components, is_free, free, given, places[kept], slip)
