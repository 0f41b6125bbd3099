"""The choice of a method for a linear system."""

from contextlib import suppress

from hpflow.errors import ConvergenceError, unknown_name
from hpflow.linalg.cholesky import NotPositiveDefiniteError
from hpflow.physics.convergence import Outcome, Settings
from hpflow.physics.direct import solve_directly
from hpflow.physics.system import System
from hpflow.runtime import MemoryLimitError

METHODS = ("auto", "direct", "multigrid", "petsc")
# By dimension, the unknowns from which multigrid wins: on plain meshes at degree 4, and on any.
_MULTIGRID_FROM = {2: (2_000_000, 5_000_000), 3: (60_000, 400_000)}
_HIGHEST_TIMED = 12  # degree
_POOR_CYCLE = 0.2  # its least eigenvalue
_JUMP = 50.0


def solve_system(system: System, settings: Settings) -> Outcome:
    if settings.method not in METHODS:
        raise unknown_name("method", settings.method, METHODS)
    if settings.method != "multigrid" and _needs_coupled_factor(system):
        with suppress(MemoryLimitError):
            return _solve_coupled(system, settings)
    if settings.method == "direct":
        return _solve_by_factors(system, settings)
    if settings.method == "auto" and not suits_multigrid(system):
        with suppress(MemoryLimitError):
            return _solve_by_factors(system, settings)
    return _solve_by_cycles(system, settings, may_switch=settings.method == "auto")


def _solve_by_cycles(system: System, settings: Settings, may_switch: bool) -> Outcome:
    """With `may_switch`, a factor that fits takes over from a cycle that is poor or stalls."""
    from hpflow.physics.multigrid import VelocityCycle, solve_by_multigrid

    cycle = VelocityCycle(system)
    if may_switch and cycle.multigrid.least < _POOR_CYCLE:
        with suppress(MemoryLimitError):
            return _solve_by_factors(system, settings)
    try:
        return solve_by_multigrid(system, settings, cycle)
    except ConvergenceError:
        if may_switch and settings.max_iterations is None:
            with suppress(MemoryLimitError):
                return _solve_by_factors(system, settings)
        raise


def _solve_by_factors(system: System, settings: Settings) -> Outcome:
    try:
        return solve_directly(system, settings)
    except NotPositiveDefiniteError:  # the term on open ends can outweigh a varying viscosity
        return _solve_coupled(system, settings)


def _needs_coupled_factor(system: System) -> bool:
    return has_jumps_in_cells(system) or not system.is_symmetric


def has_jumps_in_cells(system: System) -> bool:
    """Whether there is a pressure, and the viscosity jumps inside a cell.

    No mass matrix is close to the pressure's Schur complement in such a cell: with a jump of 1e6,
    conjugate gradients take 400 to 1,000 steps.
    """
    by_cell = [samples.reshape(len(samples), -1) for samples in system.stiffness.diffusion]
    jumps = any((s.max(axis=1) > _JUMP * s.min(axis=1)).any() for s in by_cell)
    return jumps and system.pressure is not None


def _solve_coupled(system: System, settings: Settings) -> Outcome:
    from hpflow.physics.coupled import solve_coupled

    return solve_coupled(system, settings)


def suits_multigrid(system: System) -> bool:
    """Whether multigrid should be the faster method.

    Its cost per unknown is level, while the factor's grows with the unknowns, the degree and the
    components that it couples. Stretched, skewed or hanging cells make a cycle dearer or weaker,
    and leave the factor's cost as it is.
    """
    space = system.unknowns.space
    mesh, size = space.mesh, system.unknowns.size * (4 if system.is_coupled else 1)
    plain, irregular = _MULTIGRID_FROM[mesh.dimension]
    plain *= (4 / min(float(space.degrees.mean()), _HIGHEST_TIMED)) ** 1.5
    if not plain < size <= irregular:
        return size > irregular
    is_stretched = mesh.sizes.max(axis=1) > 4 * mesh.sizes.min(axis=1)
    is_skewed = mesh.sizes.prod(axis=1).sum() > 1.15 * mesh.volume
    return not (is_stretched.mean() > 0.25 or is_skewed or space.dependent.nnz)
