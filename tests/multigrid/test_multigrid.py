"""Multigrid, against exact solutions and the direct method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.flows import channel, cubic_error, cubic_flow
from support.meshes import unit_box_meshes

import hpflow as hp
from hpflow.linalg.multigrid.cycle import Level
from hpflow.physics import solvers
from hpflow.physics.convergence import Settings
from hpflow.physics.multigrid import VelocityCycle, solve_by_multigrid
from hpflow.space import blocks

SWIRL, SLIP = ["-y", "x*x"], {"default": hp.Slip()}
TURN = ["0.8*x - 0.6*y", "0.6*x + 0.8*y"]


def square(*cells):
    return hp.box([[0, 1], [0, 1]], cells)


def warped(cells):
    return square(cells, cells).warped(["x + 0.05*sin(2*pi*x)*sin(2*pi*y)", "y + x*y*(1 - y)/4"])


def ring():
    inner = [(np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 4]
    cells = [[i, 8 + i, 8 + (i + 1) % 8, (i + 1) % 8] for i in range(8)]
    mesh = hp.mesh_from_cells([*inner, *2 * np.array(inner)], cells)
    return mesh.named({"rim": "hypot(x, y) > 1.5"}).shaped({"rim": hp.Circle((0, 0), 2)})


def stirred(mesh, degree=4, **options):
    return hp.Stokes(mesh, degree, **{"force": SWIRL, **options})


def solid(poisson, **boundary):
    return hp.Elasticity(warped(4), 4, young=1, poisson=poisson, boundary=boundary)


PROBLEMS = {
    "stretched": lambda: stirred(hp.box([[0, 50], [0, 1]], [6, 12])),
    "long": lambda: channel(300, (150, 2)),
    "open stress form": lambda: channel(form="stress"),
    "slanted slip": lambda: stirred(
        square(3, 3).warped(TURN).graded("xmin", layers=5), boundary=SLIP
    ),
    "curved slip": lambda: stirred(ring().refined(), boundary={"rim": hp.Slip()}),
    "layers of mixed degree at a slip wall": lambda: stirred(
        square(2, 1).graded("ymin", layers=8), "7.9 + log(y)/2.5", boundary={"ymin": hp.Slip()}
    ),
    "layers at a curved slip wall": lambda: stirred(
        ring().graded("rim", layers=5), boundary={"rim": hp.Slip()}
    ),
    "viscosity jump": lambda: stirred(square(4, 4), viscosity="where(x < 0.5, 1, 1e6)"),
    "torus": lambda: stirred(
        square(4, 1).periodic([["xmin", "xmax"], ["ymin", "ymax"]]), force=[0, "sin(2*pi*x)"]
    ),
    "tiny": lambda: stirred(square(4, 4).scaled(1e-9), viscosity=1e-21, force=["1e-30*y", 0]),
    "huge": lambda: stirred(square(4, 4).scaled(1e9), viscosity=1e41, force=["1e30*y", 0]),
    "clamped solid": lambda: solid(0.499, xmin=hp.Displacement(0), xmax=hp.Traction([0, 1])),
    "free solid": lambda: solid(0.3, xmin=hp.Traction([-1, 0]), xmax=hp.Traction([1, 0])),
    "fluxes only": lambda: hp.Poisson(
        square(4, 4), 5, source="x - 0.5", boundary={"default": hp.Flux(0)}
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_the_direct_method(name):
    problem = PROBLEMS[name]()
    direct, multigrid = (problem.solve(method=method) for method in ("direct", "multigrid"))
    difference = np.abs(multigrid.field.values - direct.field.values).max()
    assert difference <= 1e-8 * np.abs(direct.field.values).max()
    assert 0 < multigrid.iterations <= 70


@settings(max_examples=8)
@given(unit_box_meshes(most_cells=16), st.integers(0, 99))
def test_exact_on_hanging_meshes_of_mixed_degree(mesh, seed):
    degrees = np.random.default_rng(seed).integers(3, 6, (mesh.n_cells, mesh.dimension))
    solution = cubic_flow(mesh, degrees).solve(1e-11, method="multigrid")
    assert cubic_error(solution) < 1e-8
    assert solution.iterations <= 100


@pytest.mark.parametrize(
    "family",
    [
        [(warped(3), degree) for degree in (4, 12, 20)],
        [(warped(3).refined(levels), 4) for levels in (1, 3)],
        [(warped(3), 4), (warped(3).graded(["xmin", "ymax"], layers=8), 4)],
    ],
)
def test_iterations_stay_level(family):
    counts = [stirred(*case).solve(method="multigrid").iterations for case in family]
    assert max(counts) <= 1.7 * min(counts)


@pytest.mark.parametrize("name", ["slanted slip", "curved slip", "torus"])
def test_the_cycle_is_symmetric(name):
    system = PROBLEMS[name]().system
    cycle = VelocityCycle(system)
    a, b = np.random.default_rng(0).normal(size=(2, system.unknowns.size))
    assert abs(a @ cycle(b) - b @ cycle(a)) < 1e-5 * (a @ cycle(a))


def test_threads_and_unrolled_kernels_give_the_same_cycle(monkeypatch):
    def corrections():
        system = hp.Poisson(warped(4).refined(1, "x < 0.3"), 4).system
        return VelocityCycle(system)(np.sin(np.arange(system.unknowns.size)))

    plain = corrections()
    monkeypatch.setenv("HPFLOW_THREADS", "3")
    monkeypatch.setattr(blocks, "_LEAST_SHARE", 1)
    monkeypatch.setattr(blocks, "_LEAST_FOR_ROUNDS", 1)
    monkeypatch.setattr(blocks, "LEAST_UNROLLED", 1)
    assert corrections() == pytest.approx(plain, abs=1e-4 * np.abs(plain).max())


def test_descends_the_refinement_tree():
    problem = cubic_flow(square(2, 2).refined(2).refined(1, "x + y < 0.7"), 3)
    cycle = VelocityCycle(problem.system, coarse_flops=0)
    level, depth = cycle.multigrid._top, 0
    while isinstance(level, Level):
        level, depth = level._coarser, depth + 1
    x, p, iterations = solve_by_multigrid(problem.system, Settings(), cycle)
    assert depth == 4
    assert iterations <= 55
    assert cubic_error(problem.solution(problem.system.unknowns.field(x), p)) < 1e-8


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_the_pressure_is_right_in_the_smallest_cell(method):
    """The flow dies out in a corner, so the pressure is level there."""
    mesh = square(1, 1).graded(["xmin", "ymin"], layers=9, sigma=0.1)
    outer, inner = stirred(mesh).solve(method=method).pressure([[5e-6, 5e-6], [5e-10, 5e-10]])
    assert inner == pytest.approx(outer, rel=1e-4)


def test_recovers_from_a_misjudged_spectrum():
    system = stirred(warped(4)).system
    cycle = VelocityCycle(system)
    cycle.multigrid.least, cycle.multigrid._top._largest = 3.0, 0.6
    cycle.multigrid._top.set_steps(1)
    found = solve_by_multigrid(system, Settings(), cycle)
    assert found.x == pytest.approx(solvers.solve_system(system, Settings()).x, abs=1e-11)


def test_nothing_moves_without_a_force():
    solution = stirred(square(2, 2), force=0).solve(method="multigrid")
    assert (solution.iterations, solution.dissipation) == (0, 0)


def test_a_stalled_solve_says_how_far_it_got():
    with pytest.raises(hp.ConvergenceError, match="after 3 iterations at a relative residual"):
        stirred(warped(4)).solve(max_iterations=3, method="multigrid")


def test_auto_takes_multigrid_for_large_plain_meshes_only():
    def suits(mesh, degree):
        return solvers.suits_multigrid(hp.Stokes(mesh, degree).system)

    cube = hp.box([[0, 1]] * 3, [2, 2, 2])
    assert suits(cube.refined(), 8)
    assert not suits(cube, 8)
    assert suits(cube, 12)  # with fewer unknowns than degree 4 would need
    assert not suits(cube.graded(["xmin", "ymin", "zmin"], layers=6), 4)


def test_auto_leaves_a_poor_cycle_for_a_factor(monkeypatch):
    """The smoother does not see a jump inside a cell."""
    problem = hp.Poisson(square(5, 5), 6, source=1, diffusion="where(x + y < 0.9, 1, 1e6)")
    monkeypatch.setattr(solvers, "suits_multigrid", lambda system: True)
    assert VelocityCycle(problem.system).multigrid.least < 0.1
    assert problem.solve().iterations == problem.solve(method="direct").iterations
