from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.meshes import annulus, corner_boxes, turned_grid, unit_box_meshes

import hpflow as hp
from hpflow import progress
from hpflow.mesh import geometry

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def test_measures_of_a_trapezoid():
    mesh = hp.mesh_from_cells([[0, 0], [10, 0], [7, 4], [3, 4], [9, 9]], [[3, 2, 1, 0]])
    assert [mesh.volume, mesh.surface, mesh.aspect] == pytest.approx([28, 24, 2.5])
    assert mesh.areas() == pytest.approx({"unnamed": 24})


def test_names_may_overlap():
    mesh = hp.box([[0, 2], [0, 1], [0, 3]], 2).named({"low": "z < 1"})
    assert mesh.areas()["low"] == pytest.approx(2 + 6 * 1.5)
    assert mesh.areas()["zmin"] == pytest.approx(2)
    assert "unnamed" not in mesh.areas()


def test_a_mirroring_warp_keeps_the_names():
    mesh = hp.box([[0, 2], [0, 1]], 2).scaled(3).warped(["-x", "y + x/6*y"])
    assert mesh.volume == pytest.approx(27)
    assert [mesh.areas()[name] for name in ("xmin", "xmax")] == pytest.approx([3, 6])


@pytest.mark.parametrize(
    ("vertices", "cells", "words"),
    [
        ([[0, 0], [1, 0], [0.2, 0.2], [0, 1]], [[0, 1, 2, 3]], r"cell 0 .* near \(0.2, 0.2\)"),
        (SQUARE, [[0, 1, 3, 2]], "inside out"),
        ([[0, 0], [1.3, 0], [1, 1e-14], [0.3, 1e-14]], [[0, 1, 2, 3]], "is flat"),
        (SQUARE, [[0, 1, 2, 3], [3, 2, 1, 0]], "overlap"),
        ([*SQUARE, [0.5, 0.1], [0.5, 0.9]], [[0, 1, 2, 3], [1, 4, 5, 2]], "overlap"),
        (SQUARE, [[0, 1, 2, 7]], "vertex 7"),
        (SQUARE, [[0, 1, 2, 2.5]], "2.5"),
        (SQUARE, [[0, 1]], "2 vertices"),
        (SQUARE, [], "empty"),
        ([[0, 0], [1, 0], [1, np.nan], [0, 1]], [[0, 1, 2, 3]], "finite"),
    ],
)
def test_bad_cells(vertices, cells, words):
    with pytest.raises(hp.InputError, match=words):
        hp.mesh_from_cells(vertices, cells)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hp.box([[1, 0], [0, 1]]), "low < high"),
        (lambda: hp.box([[0, 1], [0, 1]], [2, 0]), "whole numbers"),
        (lambda: hp.box([[0, 1]] * 3, 10**5), "memory"),
        (lambda: hp.box([[0, 1]]), "2D or 3D"),
        (lambda: hp.grid([[0, 1, 1], [0, 1]]), "increasing"),
        (lambda: hp.box([[0, 1]] * 2).scaled(0), "positive"),
        (lambda: hp.box([[0, 1]] * 2).scaled(1e300), "unit"),
        (lambda: hp.box([[0, 1e-200]] * 2), "unit"),
        (lambda: hp.box([[0, 1]] * 2).named({"far": "x > 5"}), "far"),
        (lambda: hp.box([[0, 1]] * 2).refined().scaled(2), "refined already"),
        (lambda: hp.box([[0, 1]] * 2).periodic([["xmin", "ymax"]]), "no partner"),
        (lambda: hp.box([[0, 1]] * 2).periodic([["xmin", "xmin"]]), "in common"),
        (lambda: hp.box([[0, 1]] * 2).periodic(["xmin", "xmax"]), "pairs"),
    ],
)
def test_bad_meshes(make, words):
    with pytest.raises(hp.InputError, match=words):
        make()


@settings(max_examples=300)
@given(st.integers(0, 2**31), st.sampled_from([2, 3]))
def test_a_cell_is_refused_if_it_is_tangled_at_a_corner(seed, d):
    random = np.random.default_rng(seed)
    cube = np.array([[*xy, z] for z in (0, 1) for xy in SQUARE])[: 2**d, :d]
    corners = cube + random.uniform(0, 0.5) * random.normal(size=cube.shape)
    corners = corners * 10.0 ** random.uniform(-3, 0, d) @ random.normal(size=(d, d))
    at = {tuple(place): point for place, point in zip(cube, corners, strict=True)}
    axes = np.eye(d, dtype=int)
    volumes = [np.linalg.det([at[*c | a] - at[*c & ~a] for a in axes]) for c in cube]
    if min(volumes) < 0 < max(volumes):
        with pytest.raises(hp.InputError, match="tangled"):
            hp.mesh_from_cells(corners, [range(2**d)])
    elif d == 2:  # in 3D it may still turn over between its corners
        assert hp.mesh_from_cells(corners, [range(4)]).volume == pytest.approx(
            abs(np.mean(volumes))
        )


def test_a_hanging_vertex_among_coarse_cells_is_refused():
    vertices = [*SQUARE, [1, 0.5], [2, 0], [2, 0.5], [2, 1]]
    with pytest.raises(hp.InputError, match=r"whole faces.*touch at \(1, "):
        hp.mesh_from_cells(vertices, [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]])


def test_unmerged_vertices_make_a_plate_and_a_warning():
    notes = []
    with progress.listening(SimpleNamespace(note=notes.append, status=len)):
        mesh = hp.mesh_from_cells([*SQUARE, *np.add(SQUARE, [1, 0])], [[0, 1, 2, 3], [4, 5, 6, 7]])
    assert mesh.surface == pytest.approx(8)
    assert "touch at (1, 0.5)" in notes[0]


def test_parts_meet_in_faces():
    mesh = turned_grid([[0, 1, 2, 3], [0, 1]], keep=lambda centre: centre[0] != 1.5)
    assert mesh.coarse.parts.tolist() == [0, 1]


@given(unit_box_meshes(), st.integers(0, 99))
def test_every_cell_that_holds_a_point_is_found(mesh, seed):
    lows, highs = corner_boxes(mesh)
    points = np.vstack([lows, np.random.default_rng(seed).uniform(-0.1, 1.1, (20, mesh.dimension))])
    inside = ((lows < points[:, None] + 1e-12) & (points[:, None] < highs + 1e-12)).all(axis=2)
    found, cells, reference = mesh.locate(points)
    assert sorted(zip(found, cells, strict=True)) == list(map(tuple, np.argwhere(inside)))
    assert geometry.at_points(mesh.maps(cells), reference)[0] == pytest.approx(points[found])


def test_points_in_thin_curved_cells():
    mesh = annulus(count=4).graded("inner", layers=9, sigma=0.1)
    angles = np.linspace(0.1, 6, 7)
    radii = 1 + np.array([0, 5e-10, 5e-9, 5e-5, 0.5, 1, -1e-3])
    found, cells, _ = mesh.locate(
        radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    assert found.tolist() == list(range(6))
    assert mesh.sizes[cells].min(axis=1) == pytest.approx(
        [1e-9, 1e-9, 9e-9, 9e-5, 0.9, 0.9], rel=1e-4
    )
