"""One rank's part of a mesh, and the spaces on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from hpflow.arrays import Floats, Ints, Mask, ragged_range
from hpflow.mesh.mesh import Mesh
from hpflow.mesh.share import Share, Value
from hpflow.mesh.skeleton import Skeleton
from hpflow.parallel.partition import Dependence, cell_ranks
from hpflow.space.build import continuous_space
from hpflow.space.degrees import entity_degrees
from hpflow.space.pressure import PressureSpace
from hpflow.space.space import Space

if TYPE_CHECKING:
    from hpflow.parallel.ranks import Ranks


class Part(Share):
    """`mesh` has this rank's cells and ghosts, which are the `cells` of the whole mesh.

    A rank with no cells has one ghost, so that it takes every step that the others take.
    """

    def __init__(self, whole: Mesh, degrees: Ints, team: Ranks) -> None:
        self.team, self.degrees, self.rank, self.ranks = team, degrees, team.rank, team.size
        skeleton, owners = whole.skeleton, cell_ranks(whole, degrees, team.size)
        cells: Ints = np.arange(whole.n_cells)
        self.mesh, self.entities = whole, np.arange(skeleton.size)
        if team.size > 1:
            dependence = Dependence(whole, entity_degrees(skeleton, degrees))
            cells = dependence.with_ghosts(owners == team.rank)
            cells = cells if len(cells) else dependence.with_masters(np.arange(whole.n_cells) == 0)
            self.entities = np.unique(skeleton.ids[cells])
            self.mesh = MeshPart.cut_from(whole, cells, self)
        super().__init__(self.mesh)
        self.whole, self.cells, self._is_own = whole, cells, owners[cells] == team.rank
        # An entity goes with one of its cells, and has a place among its rank's entities.
        entity_ranks = owners[skeleton.owners(np.arange(skeleton.size))[0]]
        places = np.empty(skeleton.size, np.int32)
        places[np.argsort(entity_ranks, kind="stable")] = ragged_range(np.bincount(entity_ranks))[1]
        self.entity_ranks, self.entity_places = entity_ranks[self.entities], places[self.entities]

    def own(self, cells: Ints | slice = slice(None)) -> Mask:
        return self._is_own[cells]

    def own_entities(self, entities: Ints) -> Mask:
        return (self.entity_ranks == self.rank)[entities]

    def dot(self, a: Floats, b: Floats, entities: Ints) -> float:
        """Own rows usually come first, and then nothing need be copied."""
        is_own = self.own_entities(entities)
        count = np.count_nonzero(is_own)
        own = slice(count) if is_own[:count].all() else is_own
        return float(self.add(np.vdot(a[own], b[own])))

    def in_whole(self, cells: Ints) -> Ints:
        return self.cells[cells]

    def add(self, values: Any) -> Any:
        return self.team.add(values)

    def gathered(self, value: Value) -> list[Value]:
        return self.team.gathered(value)

    def space(self, degrees: Ints) -> Space:
        """That of the whole mesh's degrees, on this part, with the rank's own unknowns first."""
        lowered = entity_degrees(self.whole.skeleton, degrees)[self.cells]
        space = continuous_space(self.mesh, degrees[self.cells], lowered)
        # A curved batch has the Gauss rule of its most curved cell, on whatever rank that is.
        points: dict[tuple[tuple[int, ...], str], tuple[int, ...]] = {}
        for rules in self.gathered({(b.degree, b.geometry): b.points for b in space.batches}):
            for key, rule in rules.items():
                points[key] = tuple(map(max, rule, points.get(key, rule)))
        order, numbers = _own_first(self.own_entities(space.entities), space.extended_size)
        batches = tuple(
            replace(batch, dofs=numbers[batch.dofs], points=points[batch.degree, batch.geometry])
            for batch in space.batches
        )
        rows = space.dependent
        dependent = sparse.csr_array((rows.data, numbers[rows.indices], rows.indptr), rows.shape)
        return replace(space, batches=batches, entities=space.entities[order], dependent=dependent)

    def own_first(self, pressure: PressureSpace) -> PressureSpace:
        numbers = _own_first(self.own(pressure.cells), pressure.size + 1)[1]
        batches = tuple(replace(batch, dofs=numbers[batch.dofs]) for batch in pressure.batches)
        return replace(pressure, batches=batches)


def _own_first(is_own: Mask, extended_size: int) -> tuple[Ints, Ints]:
    """The unknowns in their new order, and the new number of each entry of the extended vector."""
    order = np.concatenate([np.flatnonzero(is_own), np.flatnonzero(~is_own)])
    numbers = np.arange(extended_size, dtype=np.int32)
    numbers[order], numbers[-1] = np.arange(len(order)), -1
    return order, numbers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeshPart(Mesh):
    """Some cells of a mesh. Its entities keep their order and their frames."""

    part: Part

    @staticmethod
    def cut_from(whole: Mesh, cells: Ints, part: Part) -> MeshPart:
        columns = whole.parents[cells], whole.boxes[cells], whole.levels[cells]
        mesh = MeshPart(whole.coarse, whole.cuts, *columns, np.arange(len(cells)), part=part)
        skeleton, entities = whole.skeleton, part.entities
        vars(mesh)["skeleton"] = Skeleton(
            skeleton.cube,
            np.searchsorted(entities, skeleton.ids[cells]),
            skeleton.orientation[cells],
            np.searchsorted(entities, skeleton.offsets),
            skeleton.carriers[entities],
            skeleton.spans[entities],
        )
        return mesh

    @property
    def share(self) -> Part:
        return self.part

    def locate(self, points: Floats) -> tuple[Ints, Ints, Floats]:
        """Among the rank's own cells."""
        found, cells, reference = super().locate(points)
        own = self.part.own(cells)
        return found[own], cells[own], reference[own]
