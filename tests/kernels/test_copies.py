"""Solutions hold packed calls of kernels, and still go through pickle, as to another process."""

import copy
import gc
import pickle

import numpy as np
import pytest

import hpflow as hp
from hpflow.linalg.cholesky import cholesky


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def flow(equation):
    mesh = hp.box([[0, 1], [0, 1]], 3).warped(["x + 0.9*x*y*y", "y + 0.8*x*y"])
    return equation(mesh, force=["-y", "x"])


@pytest.mark.parametrize("copied", [pickled, copy.deepcopy])
@pytest.mark.parametrize("equation", [hp.Stokes, hp.NavierStokes])
@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_a_copy_of_a_solution_outlives_it(copied, equation, method):
    other = copied(flow(equation).solve(method=method))
    gc.collect()
    expected = flow(equation).solve(method=method)
    assert other.force("xmin") == pytest.approx(expected.force("xmin"), rel=1e-12)
    assert other.problem.solve().dissipation == pytest.approx(expected.dissipation, rel=1e-8)


@pytest.mark.parametrize("copied", [pickled, copy.deepcopy])
def test_a_copy_of_a_factor_has_its_own_arrays(copied):
    cells = flow(hp.Stokes).system.cell_system()
    factor = copied(cholesky(cells))
    gc.collect()
    x = np.arange(float(cells.size))
    np.testing.assert_allclose(factor.solve(cells.assemble() @ x), x, atol=1e-9)
