"""The coarse mesh: cells that meet in whole faces, their exact geometry, and the names of faces."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpflow.arrays import Floats, Ints, Mask, chunks, find_rows
from hpflow.errors import InputError, format_point, unknown_name
from hpflow.mesh import geometry
from hpflow.mesh.cube import cube
from hpflow.mesh.elements import TensorCells
from hpflow.mesh.topology import SWAPPED, Topology, connect, connected_parts
from hpflow.reference.polynomials import gauss
from hpflow.reference.tensor import cofactors, determinant, outer

UNNAMED = "unnamed"

# The Jacobian over the product of its columns' lengths: the sine of a corner's angle, in 2D.
_FLAT_CORNER = 1e-13
_MAX_EXTENT = 1e50  # energies hold high powers of a length, and must not overflow


@dataclass(frozen=True, eq=False)
class PeriodicPair:
    """Two boundaries that are one. `image` takes the first's vertices to the second's, else -1."""

    names: tuple[str, str]
    image: Ints
    shift: Floats


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """The fields of `TensorCells`, with every Jacobian positive. Make it with `coarse_mesh`.

    A set of faces is an array of sides: side s of cell c is 2 d c + s. A face between two cells
    is in it from both.
    """

    vertices: Floats
    cells: Ints
    face_groups: Mapping[str, Ints]
    curved: Ints
    curved_maps: Floats
    origins: Ints
    source: str = ""
    periodic: tuple[PeriodicPair, ...] = ()

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @cached_property
    def curved_index(self) -> Ints:
        """Each cell's place in `curved`, or -1."""
        index = np.full(len(self.cells), -1)
        index[self.curved] = np.arange(len(self.curved))
        return index

    @cached_property
    def _multilinear_maps(self) -> Floats:
        return geometry.multilinear_maps(self.vertices.take(self.cells, axis=0))

    def changed(self, **fields: Any) -> "CoarseMesh":
        """The same cells with other vertices, maps or names. Their topology is not found again."""
        mesh = replace(self, **fields)
        mesh.__dict__["cut_open"] = self.cut_open
        return mesh

    def maps(self, cells: Ints) -> Floats:
        """The Legendre coefficients of these cells' maps, of degree 1 unless one is curved."""
        maps = self._multilinear_maps.take(cells, axis=0)
        index = self.curved_index[cells]
        if (index >= 0).any():
            maps = geometry.padded(maps, self.curved_maps.shape[1] - 1)
            maps[index >= 0] = self.curved_maps[index[index >= 0]]
        return maps

    def maps_in_chunks(self, cells: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Positions in `cells` and their maps, a few at a time, straight and curved cells apart."""
        is_curved = self.curved_index[cells] >= 0
        for chosen, modes in ((~is_curved, 3), (is_curved, self.curved_maps.shape[1])):
            places = np.flatnonzero(chosen)
            for part in chunks(len(places), modes**self.dimension):
                yield places[part], self.maps(cells[places[part]])

    def at_points(self, cells: Ints, points: Floats) -> tuple[Floats, Floats]:
        """The image and the Jacobian of one reference point in each of these cells."""
        images, jacobians = np.empty(points.shape), np.empty((*points.shape, self.dimension))
        for places, maps in self.maps_in_chunks(cells):
            images[places], jacobians[places] = geometry.at_points(maps, points[places])
        return images, jacobians

    def normals_at(self, cells: Ints, sides: Ints, points: Floats) -> tuple[Floats, Floats]:
        """The image and the outward unit normal of reference points, moved onto these sides."""
        points = points.copy()
        points[np.arange(len(points)), sides // 2] = 2 * (sides % 2) - 1
        images, jacobians = self.at_points(cells, points)
        return images, geometry.unit(geometry.area_vectors(jacobians, sides))

    @cached_property
    def cut_open(self) -> Topology:
        """The topology in which periodic sides are still boundaries."""
        return connect(self.cells, self.dimension)

    @cached_property
    def topology(self) -> Topology:
        if not self.periodic:
            return self.cut_open
        return connect(self.cells, self.dimension, [pair.image for pair in self.periodic])

    @cached_property
    def is_outer(self) -> Mask:
        """For each side: it lies on the domain's surface, periodic or not."""
        return self.cut_open.multiplicity[self.cut_open.side_ids] == 1

    @cached_property
    def is_boundary(self) -> Mask:
        """For each side: it takes a boundary condition."""
        return self.topology.multiplicity[self.topology.side_ids] == 1

    @cached_property
    def parts(self) -> Ints:
        """The number of each cell's part: the cells that it reaches through faces."""
        topology = self.topology
        cells = np.arange(len(topology.side_ids)) // (2 * self.dimension)
        return connected_parts(len(self.cells), cells, topology.owners(topology.side_ids)[0])

    def side_vertices(self, sides: Ints) -> Ints:
        shape = cube(self.dimension)
        cells, side = np.divmod(sides, 2 * self.dimension)
        return self.cells[cells[:, None], shape.corners(shape.sides)[side]]

    @cached_property
    def faces(self) -> Mapping[str, Ints]:
        """The sides of each name, with `unnamed` for the rest of the surface."""
        faces = {name: self._find_sides(name, rows) for name, rows in self.face_groups.items()}
        rest = self.is_outer.copy()
        for sides in faces.values():
            rest[sides] = False
        faces[UNNAMED] = np.union1d(faces.get(UNNAMED, np.zeros(0, int)), np.flatnonzero(rest))
        return {name: sides for name, sides in faces.items() if len(sides)}

    def sides_of(self, name: str) -> Ints:
        if name not in self.faces:
            raise unknown_name("boundary", name, self.faces)
        return self.faces[name]

    def _find_sides(self, name: str, rows: Ints) -> Ints:
        shape, is_used = cube(self.dimension), np.zeros(len(self.vertices), bool)
        is_used[rows] = True
        sides = np.flatnonzero(is_used[self.cells][:, shape.corners(shape.sides)].all(axis=2))
        return sides[find_rows(np.sort(rows), np.sort(self.side_vertices(sides))) >= 0]

    @cached_property
    def volume(self) -> float:
        total = 0.0
        for _, maps in self.maps_in_chunks(np.arange(len(self.cells))):
            points, weights = gauss((self.dimension * (maps.shape[1] - 1) + 1) // 2)
            scale = geometry.determinants(maps, [points] * self.dimension)
            total += float((scale * outer([weights] * self.dimension)).sum())
        return total

    def area(self, sides: Ints) -> float:
        """The measure of a set of faces, each counted once."""
        total, shares = 0.0, np.where(self.is_outer[sides], 1.0, 0.5)
        cells, which = np.divmod(sides, 2 * self.dimension)
        for side in np.unique(which):
            for places, maps in self.maps_in_chunks(cells[which == side]):
                points, weights = gauss(maps.shape[1] + 6)
                axes = geometry.side_axes(side, points, self.dimension)
                vectors = geometry.area_vectors(geometry.jacobians(maps, axes), side)
                lengths = np.linalg.norm(vectors, axis=-1).reshape(len(maps), -1)
                areas = lengths @ outer([weights] * (self.dimension - 1)).ravel()
                total += float(areas @ shares[which == side][places])
        return total

    def describe_cell(self, cell: int) -> str:
        """How a message names a cell: by the element that it came from, and by its place."""
        centre = format_point(self.vertices[self.cells[cell]].mean(axis=0))
        return f"cell {self.origins[cell]}{' of ' + self.source if self.source else ''} at {centre}"


def coarse_mesh(given: TensorCells | CoarseMesh) -> CoarseMesh:
    """Turn the cells to a positive Jacobian, and refuse a mesh that is tangled."""
    if isinstance(given, TensorCells):
        dimension = given.vertices.shape[1]
        no_maps = np.zeros((0, *[2] * dimension, dimension))
        given = CoarseMesh(
            np.ascontiguousarray(given.vertices, dtype=np.float64),
            np.asarray(given.cells, dtype=np.int64),
            given.face_groups,
            np.zeros(0, int) if given.curved is None else given.curved,
            no_maps if given.curved_maps is None else given.curved_maps,
            np.arange(len(given.cells)) if given.origins is None else given.origins,
            given.source,
        )
    check_extent(given)
    mesh = _mirrored(given, _negative_cells(given))
    _check_neighbours(mesh)
    return mesh


def check_extent(mesh: CoarseMesh, factor: float = 1.0) -> None:
    extent = factor * float(np.abs(mesh.vertices.take(mesh.cells, axis=0)).max())
    if extent and not 1 / _MAX_EXTENT <= extent <= _MAX_EXTENT:
        raise InputError(
            f"The coordinates reach {extent:.3g}. Give them in a unit that makes the largest "
            f"between {1 / _MAX_EXTENT:g} and {_MAX_EXTENT:g}."
        )


def _negative_cells(mesh: CoarseMesh) -> Mask:
    """The cells whose Jacobian is negative throughout. One in which it changes sign is refused."""
    is_negative, is_plain = _nearly_affine_cells(mesh)
    for cells, maps in mesh.maps_in_chunks(doubtful := np.flatnonzero(~is_plain)):
        cells = doubtful[cells]
        is_curved = maps.shape[1] > 2
        # The determinant of a bilinear map is linear, so its corners decide.
        count = min(2 * maps.shape[1], 16) if is_curved else 2 * mesh.dimension - 2
        axes = [np.linspace(-1, 1, count)] * mesh.dimension
        jacobians = geometry.jacobians(maps, axes).reshape(len(cells), -1, *[mesh.dimension] * 2)
        axes_range = range(mesh.dimension)
        lengths = math.prod(
            np.sqrt(sum(jacobians[..., i, a] ** 2 for i in axes_range)) for a in axes_range
        )
        sines = determinant(jacobians) / np.where(lengths > 0, lengths, 1)
        mean = sines.mean(axis=1)
        is_negative[cells] = mean < 0
        sines[mean < 0] *= -1
        # A curved cell may open a corner to 180 degrees, as one cell that fills a disc does.
        is_sound = (sines.min(axis=1) > (-1e-9 if is_curved else _FLAT_CORNER)) & (mean != 0)
        if not is_sound.all():
            bad = int(np.argmin(is_sound))
            points = geometry.positions(maps[[bad]], axes).reshape(-1, mesh.dimension)
            raise InputError(
                f"The mesh is tangled: {mesh.describe_cell(cells[bad])} is flat or turns inside "
                f"out near {format_point(points[sines[bad].argmin()])}. Check the order of its "
                "vertices, or move them so that it is convex."
            )
    return is_negative


def _nearly_affine_cells(mesh: CoarseMesh) -> tuple[Mask, Mask]:
    """The cells whose Jacobian is negative at the centre, and those in which it stays near that.

    Let J = J_0 + E, with J_0 taken at the centre. It is regular where J_0^-1 E has a norm below 1.
    """
    d, count = mesh.dimension, len(mesh.cells)
    is_negative, is_plain = np.empty((2, count), bool)
    orders = np.bitwise_count(np.arange(2**d))
    for part in chunks(count, 2**d):
        modes = mesh._multilinear_maps[part].reshape(-1, 2**d, d).transpose(1, 2, 0).copy()
        centre = modes[orders == 1][::-1]
        volume = determinant(centre.T)
        shifts = np.einsum("ain,min->amn", cofactors(centre.T).T, modes[orders > 1])
        drift = (orders[orders > 1] @ np.abs(shifts)).max(axis=0)
        # No column of J is longer than this anywhere, so that no corner can be flat.
        twist = np.linalg.norm(modes[orders > 1], axis=1).sum(axis=0)
        lengths = (np.linalg.norm(centre, axis=1) + twist).prod(axis=0)
        is_negative[part] = volume < 0
        is_plain[part] = (drift < 0.8 * np.abs(volume)) & (np.abs(volume) > 1e-6 * lengths)
    is_plain[mesh.curved] = False
    return is_negative, is_plain


def _mirrored(mesh: CoarseMesh, chosen: Mask) -> CoarseMesh:
    """Reverse the first axis of the chosen cells."""
    if not chosen.any():
        return mesh
    cells, maps = mesh.cells.copy(), mesh.curved_maps.copy()
    cells[chosen] = np.roll(cells[chosen], cells.shape[1] // 2, axis=1)
    maps[chosen[mesh.curved], 1::2] *= -1
    return replace(mesh, cells=cells, curved_maps=maps)


def _check_neighbours(mesh: CoarseMesh) -> None:
    """Two cells that share a face must lie on its two sides."""
    topology, side = mesh.cut_open, np.arange(2 * mesh.dimension)
    orientation = topology.orientation[:, topology.cube.sides]
    turns = np.bitwise_count(orientation % SWAPPED) + orientation // SWAPPED + side + side // 2
    is_shared = np.bincount(2 * topology.side_ids + turns.ravel() % 2) > 1
    if is_shared.any():
        sides = np.flatnonzero(topology.side_ids == is_shared.argmax() // 2)
        first, second = (mesh.describe_cell(s // len(side)) for s in sides[:2])
        raise InputError(
            f"The mesh is tangled: {first} and {second} overlap at a face that they share. "
            "Remove a repeated cell, or move the vertices that fold one over the other."
        )
