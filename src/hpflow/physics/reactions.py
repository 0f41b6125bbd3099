"""Integrals over each face of the domain's surface: areas, fluxes, pressures, forces and torques.

Tractions from the solution's gradient converge slowly; the residual holds the same information to
twice the order. So on faces that hold the solution, the gradient gives a first value, and what the
residual has beyond it at each unknown is shared out among the faces there. A boundary that meets no
other such boundary gets exactly the residual's force, and all forces balance the load exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hpflow.arrays import Floats, Ints
from hpflow.errors import InputError
from hpflow.kernels.rows import add_rows
from hpflow.mesh import geometry
from hpflow.mesh.mesh import Mesh
from hpflow.physics.conditions import Given, Loaded, Patch, Pressure, Slip
from hpflow.physics.open_ends import traction_difference
from hpflow.space.function import coordinates_on
from hpflow.space.samples import Sample, map_samples, side_samples

if TYPE_CHECKING:
    from hpflow.physics.solution import Solution

_EXTRA_POINTS = 3
_SLIP_GRIP = 1e-4  # a slip wall's claim on a tangential force, beside a wall's


@dataclass(frozen=True, eq=False)
class Faces:
    """One row per side of a cell on the surface. `tractions` and `moments` act on the domain."""

    mesh: Mesh
    sides: Ints
    areas: Floats
    fluxes: Floats
    pressures: Floats
    tractions: Floats
    moments: Floats  # about the origin, with one column in 2D

    def total(self, name: str, column: Floats) -> Floats:
        mesh, named = self.mesh, self.mesh.coarse.sides_of(name)
        if not mesh.coarse.is_outer[named].any():
            raise InputError(f"The group {name!r} is inside the domain. Name a boundary.")
        chosen = np.isin(mesh.coarse_sides(self.sides), named)
        return mesh.share.total(column[chosen], self.sides[chosen] // (2 * mesh.dimension))


def integrate_faces(solution: Solution) -> Faces:
    problem, space = solution.problem, solution.field.space
    mesh, c = space.mesh, problem.components
    periodic = mesh.sides_in(np.flatnonzero(mesh.coarse.is_outer & ~mesh.coarse.is_boundary))
    groups = [(patch, patch.sides) for patch in problem.patches.patches] + [(None, periodic)]
    # A process of a parallel run may have no faces at all.
    none = [np.zeros((0, *shape)) for shape in ((), (), (), (c,), (3 if c == 3 else 1,))]
    sides, rows, held, tested = [np.zeros(0, int)], [none], [], []
    for patch, own_sides in groups:
        samples = side_samples(space, own_sides, _EXTRA_POINTS)
        found = map_samples(partial(_from_gradient, solution, patch), samples)
        for sample, (columns, moments, claims) in zip(samples, found, strict=True):
            sides.append(own_sides[sample.places])
            rows.append(columns)
            if patch and isinstance(patch.condition, Given | Slip):
                held.append((sample, claims, columns))
                tested.append(moments)
    if held:
        excess = problem.imbalance(solution.field.values, solution.pressure_values)
        _share_out(excess - space.add_up(tested, c), held)
    return Faces(mesh, np.concatenate(sides), *map(np.concatenate, zip(*rows, strict=True)))


def _from_gradient(
    solution: Solution, patch: Patch | None, sample: Sample
) -> tuple[list[Floats], tuple[Ints, Floats], Floats]:
    """A sample's columns of `Faces`, its traction against the basis, and its claims on the rest."""
    problem, normals = solution.problem, sample.normals
    condition = patch and patch.condition
    gradient, viscosity = (
        solution.field.gradient_on(sample),
        problem.diffusion_on(sample)[..., None],
    )
    traction = viscosity * np.einsum("...ij,...j->...i", gradient, normals)
    pressure: Floats = np.zeros(normals.shape[:-1])
    flux = pressure
    beyond: Floats = np.zeros(())  # the true traction less the one that is natural to the form
    if solution.pressure_field:
        pressure = solution.pressure_field.on(sample)
        flux = (solution.field.on(sample) * normals).sum(axis=-1)
        traction -= pressure[..., None] * normals
        if problem.volume_form.stress and not isinstance(condition, Pressure):
            traction += viscosity * np.einsum("...ji,...j->...i", gradient, normals)
        else:
            beyond = viscosity * traction_difference(gradient, normals)
    areas = sample.integrals(np.ones(flux.shape))
    claims = np.eye(problem.components) * np.ones((len(areas), 1, 1))
    if patch and isinstance(condition, Loaded):
        traction = np.zeros_like(traction) if patch.data is None else patch.load_on(sample)
    elif isinstance(condition, Slip):
        traction = (traction * normals).sum(axis=-1, keepdims=True) * normals
        mean = geometry.unit(sample.integrals(normals))
        claims = mean[:, :, None] * mean[:, None] + _SLIP_GRIP * claims
    true = traction + beyond
    columns = [areas, *map(sample.integrals, (flux, pressure, true, _moment(sample.points, true)))]
    return columns, sample.moments(traction), claims * areas[:, None, None]


def _share_out(excess: Floats, held: list[tuple[Sample, Floats, list[Floats]]]) -> None:
    """Add to each face its share, by area, of the excess force at its unknowns."""
    size, c = excess.shape
    dofs = [sample.on_side(sample.batch.dofs[sample.rows]) for sample, _, _ in held]
    involved = np.unique(np.concatenate([table.ravel() for table in dofs]))
    places = [np.searchsorted(involved, table) for table in dofs]
    total_claims = np.zeros((len(involved), c, c))
    for place, (_, claims, _) in zip(places, held, strict=True):
        add_rows(total_claims.reshape(-1, c * c), place, np.repeat(claims, place.shape[1], axis=0))
    is_unknown = (involved >= 0) & (involved < size)
    at_unknowns = excess[involved * is_unknown] * is_unknown[:, None]
    per_claim = at_unknowns / np.einsum("nii->ni", total_claims)
    slips = total_claims[:, ~np.eye(c, dtype=bool)].any(axis=1)
    per_claim[slips] = np.linalg.solve(total_claims[slips], at_unknowns[slips, :, None])[..., 0]
    for place, (sample, claims, (*_, tractions, moments)) in zip(places, held, strict=True):
        signs = sample.on_side(sample.batch.signs[sample.rows])
        shares = per_claim[place] @ claims.mT * signs[..., None]
        is_hat = np.indices(sample.batch.dofs.shape[1:]).max(axis=0) < 2
        tractions += shares[:, sample.on_side(is_hat[None])[0]].sum(axis=1)
        moments += _moment(sample.on_side(coordinates_on(sample)), shares).sum(axis=1)


def _moment(points: Floats, forces: Floats) -> Floats:
    if forces.shape[-1] == 1:
        return np.zeros_like(forces)
    if forces.shape[-1] == 3:
        return np.cross(points, forces)
    return points[..., :1] * forces[..., 1:] - points[..., 1:] * forces[..., :1]
