"""The operators, against dense matrices built point by point from the basis and the map."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from support.meshes import turned_grid, unit_box_meshes

import hpflow as hp
from hpflow.reference import polynomials as poly
from hpflow.space import blocks
from hpflow.space.build import continuous_space
from hpflow.space.mass import PressureMass
from hpflow.space.operators import Divergence, Form, Stiffness, add_products
from hpflow.space.pressure import pressure_space

FORMS = [Form(), Form(lambda p: 1 + p[..., 0] ** 2, lambda p: 2 + p[..., 1], stress=True)]


def full_tables(values, slopes, degree, nodes):
    """(points, modes) and (points, modes, axis) of a tensor basis."""
    pairs = [(values(k, x), slopes(k, x)) for k, x in zip(degree, nodes, strict=True)]
    along = [reduce(np.kron, [p[a == b] for b, p in enumerate(pairs)]) for a in range(len(pairs))]
    return reduce(np.kron, [p[0] for p in pairs]), np.stack(along, axis=-1)


def cell_terms(mesh, batch, cell):
    """Weights, positions, and the basis with its physical gradient, at the Gauss points."""
    nodes, weights = zip(*map(poly.gauss, batch.points), strict=True)
    shape = mesh.maps(np.array([cell]))[0]
    degree, shape = np.array(shape.shape[:-1]) - 1, shape.reshape(-1, mesh.dimension)
    places, tangents = full_tables(poly.legendre, poly.legendre_derivatives, degree, nodes)
    jacobians = np.einsum("qma,mi->qia", tangents, shape)
    values, slopes = full_tables(
        poly.hierarchical, poly.hierarchical_derivatives, batch.degree, nodes
    )
    volumes = reduce(np.kron, weights) * np.linalg.det(jacobians)
    return volumes, places @ shape, values, slopes @ np.linalg.inv(jacobians)


def dense_cell(form, mesh, batch, cell):
    volumes, points, values, gradients = cell_terms(mesh, batch, cell)
    diffusion, reaction = (
        volumes * (c(points) if callable(c) else c) for c in (form.diffusion, form.reaction)
    )
    pairs = np.einsum("q,qmi,qnj->minj", diffusion, gradients, gradients, optimize=True)
    scalar = np.einsum("mini->mn", pairs) + values.T * reaction @ values
    if not form.stress:
        return scalar
    crossed = pairs.transpose(0, 3, 2, 1).reshape(gradients[0].size, -1)
    return np.kron(scalar, np.eye(mesh.dimension)) + crossed


def to_cells(space, components):
    """The matrix from the unknowns to all cells' coefficients."""
    extended = space.extend(np.eye(space.size))
    rows = np.vstack([b.gather(extended).reshape(-1, space.size) for b in space.batches])
    return np.kron(rows, np.eye(components))


def check_stiffness(space, form):
    mesh, stiffness = space.mesh, Stiffness(space, form)
    cells = [[dense_cell(form, mesh, b, cell) for cell in b.cells] for b in space.batches]
    for number, expected in enumerate(cells):
        found = stiffness.cell_matrices(number, np.arange(len(expected)))
        assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()
    gather = to_cells(space, mesh.dimension if form.stress else 1)
    matrix = gather.T @ block_diag(*(matrix for batch in cells for matrix in batch)) @ gather
    x = np.random.default_rng(0).normal(size=(space.size, mesh.dimension))
    expected = (matrix @ x.reshape(len(matrix), -1)).reshape(x.shape)
    assert np.abs(stiffness.apply(x) - expected).max() < 1e-11 * np.abs(expected).max()
    assert stiffness.diagonal().ravel() == pytest.approx(matrix.diagonal(), rel=1e-10)


def random_space(mesh, seed, top):
    degrees = np.random.default_rng(seed).integers(2, top + 1, (mesh.n_cells, mesh.dimension))
    return continuous_space(mesh, degrees)


@settings(max_examples=8)
@given(unit_box_meshes(most_cells=10), st.integers(0, 99), st.sampled_from(FORMS))
def test_stiffness_on_hanging_meshes_of_mixed_degree(mesh, seed, form):
    check_stiffness(random_space(mesh, seed, 8 if mesh.dimension == 2 else 3), form)


@pytest.mark.parametrize("form", FORMS)
def test_stiffness_on_curved_and_periodic_cells(form):
    corners = [[1, 0], [2, 0], [0, 2], [0, 1]]
    quarter = hp.mesh_from_cells(corners, [[0, 1, 2, 3]]).named({"arc": "hypot(x, y) < 0.8"})
    strip = hp.box([[0, 1], [0, 1]], [1, 2]).periodic([["xmin", "xmax"]])
    for mesh in (quarter.shaped({"arc": hp.Circle((0, 0), 1)}).refined(), strip):
        check_stiffness(random_space(mesh, 0, 5), form)


@settings(max_examples=6)
@given(unit_box_meshes(most_cells=10), st.integers(0, 99))
def test_divergence(mesh, seed):
    space, rng = random_space(mesh, seed, 3), np.random.default_rng(seed)
    pressures = pressure_space(space)
    divergence, rows = Divergence(space, pressures), []
    for number, (batch, modes) in enumerate(zip(space.batches, pressures.batches, strict=True)):
        nodes = [poly.gauss(count)[0] for count in batch.points]
        tests = full_tables(poly.legendre, poly.legendre, np.array(modes.shape) - 1, nodes)[0]
        tests = tests[:, np.ravel_multi_index(modes.modes.T, modes.shape)]
        for cell, dofs, found in zip(
            batch.cells, modes.dofs, divergence.cell_matrices(number, slice(None)), strict=True
        ):
            volumes, _, _, gradients = cell_terms(mesh, batch, cell)
            expected = tests.T * volumes @ gradients.reshape(len(volumes), -1)
            assert np.abs(found - expected).max() < 1e-12 * np.abs(expected).max()
            rows.append(expected[dofs >= 0])
    matrix = block_diag(*rows) @ to_cells(space, mesh.dimension)
    u, p = rng.normal(size=(space.size, mesh.dimension)), rng.normal(size=pressures.size)
    assert divergence.apply(u) == pytest.approx(matrix @ u.ravel(), abs=1e-12)
    assert divergence.transposed(p).ravel() == pytest.approx(matrix.T @ p, abs=1e-12)


def test_threads_and_unrolled_kernels_change_nothing(monkeypatch):
    mesh = turned_grid([np.linspace(0, 1, 7)] * 2).warped(["x + x*y/4", "y"]).refined(1, "x < 0.3")

    def products():
        space = continuous_space(mesh, np.full((mesh.n_cells, 2), 3))
        pressures, rng = pressure_space(space), np.random.default_rng(0)
        u, p = rng.normal(size=(space.size, 2)), rng.normal(size=pressures.size)
        force, volumes = np.zeros_like(u), np.zeros_like(p)
        operators = Stiffness(space, Form()), Divergence(space, pressures)
        add_products(*operators, u=u, p=p, force=force, divergence=volumes)
        return np.append(force, volumes), operators[0].sampled

    plain, _ = products()
    monkeypatch.setenv("HPFLOW_THREADS", "3")
    monkeypatch.setattr(blocks, "_LEAST_SHARE", 1)
    monkeypatch.setattr(blocks, "_LEAST_FOR_ROUNDS", 1)
    monkeypatch.setattr(blocks, "LEAST_UNROLLED", 1)
    other, sampled = products()
    assert len(sampled.packed(np.float64)[0].shares) == 6
    assert any(sampled.constants)
    assert other == pytest.approx(plain, abs=1e-12)


@pytest.mark.parametrize("length", [1e-40, 1.0, 1e40])
def test_a_thin_slanted_cell_keeps_its_digits(length):
    """u = y has the energy of the cell's area, at an aspect ratio of 1e10."""
    corners = length * np.array([[0, 0], [1, 0], [1.3, 1e-10], [0.3, 1e-10]])
    space = continuous_space(hp.mesh_from_cells(corners, [[0, 1, 2, 3]]), np.full((1, 2), 6))
    coefficients = np.zeros((1, 7, 7, 1))
    coefficients[0, :2, 1] = 1e-10 * length
    u = space.unknowns([coefficients])
    energy = np.vdot(u, Stiffness(space, Form()).apply(u))
    assert energy == pytest.approx(1e-10 * length**2, rel=1e-12, abs=0)


def test_vectors_of_the_wrong_shape_are_refused():
    space = continuous_space(hp.box([[0, 1], [0, 1]], [2, 2]), np.full((4, 2), 2))
    with pytest.raises(ValueError, match="24 rows"):
        Stiffness(space, Form()).apply(np.ones(24))
    with pytest.raises(ValueError, match="1 components"):
        Stiffness(space, Form(stress=True)).apply(np.ones(25))


@pytest.mark.parametrize("dimension, degree", [(2, 10), (3, "4 + 3*x")])
def test_the_mass_matrix_is_inverted_in_cells_of_any_size(dimension, degree):
    warp = ["x + 0.6*x*y*y", "y + 0.5*x*y", "z*(1 + x)"][:dimension]
    mesh = hp.box([[0, 1]] * dimension, 2).warped(warp).graded(["xmin"], layers=12)
    mass = PressureMass(hp.Stokes(mesh, degree).pressure_space)
    p = np.random.default_rng(0).normal(size=mass.space.size)
    np.testing.assert_allclose(mass.solve(mass.apply(p)), p, rtol=0, atol=1e-12)
