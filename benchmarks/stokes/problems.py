"""The benchmarks' problems for hpflow, as case files and through the API."""

import itertools
import json
from pathlib import Path

import numpy as np

import hpflow as hp

FORCES = {
    2: ["sin(3*y + 1)", "cos(2*x)*y"],
    3: ["sin(3*y + 1)", "cos(2*z)*x", "exp(x*y)"],
}
CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def warp(dimension: int) -> list[str]:
    """A bump that leaves no two cells alike, and none affine."""
    axes = "xyz"[:dimension]
    bump = "*".join(["0.05", *(f"sin(2*pi*{axis})" for axis in axes)])
    return [f"{axis} + {bump}" for axis in axes]


def warped_box(dimension: int, cells: int) -> hp.Mesh:
    return hp.box([[0, 1]] * dimension, [cells] * dimension).warped(warp(dimension))


def stirred(mesh: hp.Mesh, degree: int) -> hp.Stokes:
    """A closed box, stirred by a smooth force."""
    return hp.Stokes(mesh, degree, pressure="Q(k-2)", force=FORCES[mesh.dimension])


def write_case(
    folder: Path, dimension: int, cells: int, degree: int, shuffled: bool = False
) -> Path:
    """`stirred(warped_box(...))` as a case file."""
    if shuffled:
        _write_shuffled(folder / "shuffled.msh", dimension, cells)
        mesh = {"file": "shuffled.msh"}
    else:
        mesh = {"box": [[0, 1]] * dimension, "cells": [cells] * dimension, "warp": warp(dimension)}
    tables = {
        "mesh": mesh,
        "space": {"degree": degree, "pressure": "Q(k-2)"},
        "equations": {"force": FORCES[dimension]},
    }
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (path := folder / "case.toml").write_text("\n".join(lines))
    return path


def _write_shuffled(path: Path, d: int, n: int) -> None:
    """The warped box as a Gmsh file, with vertices and cells shuffled and each cell turned."""
    import meshio

    rng = np.random.default_rng(0)
    numbers = rng.permutation((n + 1) ** d).reshape([n + 1] * d)
    grid = np.moveaxis(np.indices(numbers.shape), 0, -1) / n
    points = np.zeros((numbers.size, 3))
    points[numbers, :d] = grid + 0.05 * np.sin(2 * np.pi * grid).prod(axis=-1, keepdims=True)
    origins = rng.permutation(np.argwhere(np.ones([n] * d)))
    axes = rng.permuted(np.tile(np.arange(d), (n**d, 1)), axis=1)
    offsets = CORNERS[: 2**d].T[axes] ^ rng.integers(0, 2, (n**d, d, 1))
    cells = numbers[tuple(np.moveaxis(origins[:, :, None] + offsets, 1, 0))]
    tags = {f"gmsh:{kind}": [np.ones(n**d, int)] for kind in ("physical", "geometrical")}
    blocks = [("quad" if d == 2 else "hexahedron", cells)]
    meshio.Mesh(points, blocks, cell_data=tags).write(path, file_format="gmsh22")


def cylinder_drag(degree: int) -> float:
    """A cylinder of radius 1 between walls 4 apart, in a flow of mean speed 1."""
    stations = [2, 5, 15]
    around = [(2, 0), (2, 2), (0, 2), (-2, 2), (-2, 0), (-2, -2), (0, -2), (2, -2)]
    quads = [
        [np.divide(a, np.hypot(*a)), a, b, np.divide(b, np.hypot(*b))]
        for a, b in itertools.pairwise([*around, around[0]])
    ]
    for (near, far), side, wall in itertools.product(
        itertools.pairwise(stations), (-1, 1), (-2, 2)
    ):
        quads.append([(side * near, 0), (side * far, 0), (side * far, wall), (side * near, wall)])
    names = {"inlet": "x < -14.9", "outlet": "x > 14.9", "body": "hypot(x, y) < 1"}
    mesh = _joined(np.array(quads)).named(names).shaped({"body": hp.Circle((0, 0), 1)})
    boundary = {"inlet": hp.Velocity(["1.5 - 0.375*y^2", 0]), "outlet": hp.Pressure(0)}
    return float(hp.Stokes(mesh, degree, boundary=boundary).solve(1e-6).force("body")[0])


def fichera_dissipation(degree: int, layers: int, sigma: float, slope: float) -> float:
    """A cube of side 2 less an octant, stirred about the z axis.

    Along each axis of a cell the degree falls by `slope` for each layer that it is thinner.
    """
    origins = np.argwhere(np.ones((2, 2, 2)))[:-1] - 1
    edges = [[[0, 0, 0], end] for end in np.eye(3).tolist()]
    mesh = _joined(origins[:, None] + CORNERS).graded(
        edges=edges, points=[[0, 0, 0]], layers=layers, sigma=sigma
    )
    depths = np.ceil(np.log(mesh.sizes) / np.log(sigma) - 0.5)
    degrees = np.maximum(2, np.ceil(degree - slope * depths)).astype(int)
    return hp.Stokes(mesh, degrees, force=["-y", "x", 0]).solve(1e-4).dissipation


def _joined(corners: np.ndarray) -> hp.Mesh:
    """The mesh of cells given by their corner points."""
    vertices, cells = np.unique(corners.reshape(-1, corners.shape[-1]), axis=0, return_inverse=True)
    return hp.mesh_from_cells(vertices, cells.reshape(corners.shape[:2]))
