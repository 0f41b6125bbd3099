"""Exact integrals of a function on one mesh against the modes on another."""

import numpy as np

from hpflow import progress
from hpflow.arrays import Floats, chunks
from hpflow.errors import InputError, format_point
from hpflow.kernels.simplex_overlap import add_overlap_moments, overlap_space
from hpflow.runtime import parallel_map
from hpflow.simplex.function import SimplexFunction
from hpflow.simplex.mesh import SimplexMesh
from hpflow.simplex.polynomials import mode_count, quadrature, recurrence
from hpflow.simplex.search import CellTree

# The share of the domain, and of any one cell, that may be left uncovered beyond rounding.
_DOMAIN_GAP, _CELL_GAP = 5e-11, 1e-7
_ROUNDING = 2.0**-48


def overlap_moments(function: SimplexFunction, mesh: SimplexMesh, degree: int) -> Floats:
    """(function, mode) on each cell of a mesh of the same domain: (cells, components, modes)."""
    source = function.space.mesh
    if source.dimension != mesh.dimension:
        raise InputError(
            f"The field is on {source.source} in {source.dimension}D, and {mesh.source} is in "
            f"{mesh.dimension}D. Give two meshes of the same domain."
        )
    progress.status(f"Intersecting {source.n_cells} cells with {mesh.n_cells}")
    old, new = parallel_map(CellTree, [source, mesh])
    one = np.broadcast_to(np.eye(1, function.space.n_modes), function.polynomials[:, :1].shape)
    polynomials = np.concatenate([one, function.polynomials], axis=1)
    of_one, moments = np.hsplit(
        _integrate(old, polynomials, function.space.top_degree, new, degree), [1]
    )
    covered = of_one[:, 0, 0].copy()
    _check_covered(new, covered, source)
    if abs(source.volume - covered.sum()) > _allowed_gap(old):
        _check_covered(old, _integrate(new, np.ones((mesh.n_cells, 1, 1)), 0, old, 0).ravel(), mesh)
    # In a tiny cell between large ones, rounding leaves a gap that matters. Fill it with the mean.
    of_one[:, 0, 0] -= mesh.volumes
    return moments - of_one * (moments[:, :, :1] / covered[:, None, None])


def _integrate(
    old: CellTree, polynomials: Floats, old_degree: int, new: CellTree, degree: int
) -> Floats:
    d, places = new.mesh.dimension, np.arange(new.mesh.n_cells)
    tables = (recurrence(d, max(old_degree, degree))[:], *quadrature(d, old_degree + degree))
    moments = np.zeros((len(places), polynomials.shape[1], mode_count(d, degree)))
    polynomials = polynomials.take(old.order, 0)

    def work(part: slice) -> None:
        cells = (old.cells, polynomials, new.cells, new.cell_boxes, places[part])
        room = overlap_space(polynomials, tables[1], moments)
        add_overlap_moments(old.arrays, *cells, *tables, moments, room)

    parallel_map(work, chunks(len(places), 1, 1 + len(places) // 64))
    return new.in_mesh_order(moments)


def _rounding(tree: CellTree, boxes: Floats) -> Floats:
    """The volume that faces in these boxes sweep when rounding moves them."""
    widths, shifts = boxes[:, 1] - boxes[:, 0], _ROUNDING * np.abs(tree.boxes[1]).max(axis=0)
    return widths.prod(axis=1) * (shifts / widths).sum(axis=1)


def _allowed_gap(tree: CellTree) -> float:
    return _DOMAIN_GAP * tree.mesh.volume + _rounding(tree, tree.boxes[1:2])[0]


def _check_covered(tree: CellTree, covered: Floats, other: SimplexMesh) -> None:
    mesh = tree.mesh
    gaps = mesh.volumes - covered
    rounding = np.minimum(tree.in_mesh_order(_rounding(tree, tree.cell_boxes)), mesh.volumes / 2)
    excess = (np.abs(gaps) - rounding) / mesh.volumes
    if excess.max() <= _CELL_GAP and abs(gaps.sum()) <= _allowed_gap(tree):
        return
    worst = np.argmax(excess)
    place, share = format_point(mesh.centres[worst]), 100 * np.abs(gaps).sum() / mesh.volume
    if gaps[worst] < 0:
        raise InputError(
            f"Cells of {other.source} overlap each other near {place}. Give a mesh that covers "
            "each point once."
        )
    raise InputError(
        f"The meshes do not cover the same domain: {share:.3g}% of {mesh.source} lies outside "
        f"{other.source}, for instance near {place}. Their volumes are {mesh.volume:.12g} and "
        f"{other.volume:.12g}. Check their units and positions, and give a curved boundary the "
        "same polygon in both."
    )
