"""Cells that touch without sharing their vertices.

Both sides of such a seam are boundaries. That is right for a thin plate, and a slip otherwise.
"""

import numpy as np

from hpflow import progress
from hpflow.arrays import Floats, Ints, Mask
from hpflow.errors import InputError, format_point
from hpflow.mesh.coarse import CoarseMesh
from hpflow.mesh.locate import cell_bounds, pull_back
from hpflow.mesh.search import BoxTree


def check_seams(mesh: CoarseMesh) -> None:
    """Say where a seam is. One whose faces do not match is refused in a mesh typed by hand."""
    cells, sides = np.divmod(np.flatnonzero(mesh.is_outer), 2 * mesh.dimension)
    centres, _ = mesh.normals_at(cells, sides, np.zeros((len(cells), mesh.dimension)))
    outer_cells = np.unique(cells)
    face, other = BoxTree(*cell_bounds(mesh, outer_cells)).containing(centres)
    is_another = outer_cells[other] != cells[face]
    face, other = face[is_another], outer_cells[other[is_another]]
    is_near = ~_is_beyond_a_side(mesh, other, centres[face])
    face, other = face[is_near], other[is_near]
    reference, excess = pull_back(mesh, other, centres[face])
    touches = excess < 1e-9
    if not touches.any():
        return
    mismatched = touches & (np.abs(np.abs(reference).sum(axis=1) - 1) > 1e-6)
    first = int((mismatched if mismatched.any() else touches).argmax())
    where = (
        f"{mesh.describe_cell(cells[face[first]])} and {mesh.describe_cell(other[first])} touch at "
        f"{format_point(centres[face[first]])} without sharing a face"
    )
    if mismatched.any() and not mesh.source:
        raise InputError(
            f"The cells must meet in whole faces, but {where}. Give matching cells, and make "
            "hanging nodes by refining them."
        )
    progress.note(
        f"Warning: {where}, so there is a boundary between them. If that is not meant to be a "
        "thin plate, merge the mesh's coincident nodes."
    )


def _is_beyond_a_side(mesh: CoarseMesh, cells: Ints, points: Floats) -> Mask:
    """Marks points that lie past all corners of a straight cell, along the normal of some side."""
    pairs, sides = np.divmod(np.arange(2 * points.size), 2 * mesh.dimension)
    normals = mesh.normals_at(cells[pairs], sides, np.zeros((len(pairs), mesh.dimension)))[1]
    arms = points[:, None] - mesh.vertices[mesh.cells[cells]]
    heights = normals.reshape(len(cells), 2 * mesh.dimension, mesh.dimension) @ arms.mT
    margins = 1e-6 * np.abs(arms).max(axis=(1, 2))
    return (heights.min(axis=2).max(axis=1) > margins) & (mesh.curved_index[cells] < 0)
