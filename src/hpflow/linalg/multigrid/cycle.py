"""The V-cycle, and the estimates of its spectrum that set its damping and its scale."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpflow.arrays import Floats, Mask
from hpflow.kernels.rows import sparse_rows
from hpflow.kernels.vectors import assign, inner, mix
from hpflow.linalg.multigrid import coarsening
from hpflow.linalg.multigrid.krylov import Operator, conjugate_gradients
from hpflow.linalg.multigrid.model import Model, sparse_model
from hpflow.linalg.multigrid.smoother import Smoother
from hpflow.linalg.multigrid.walls import Walls
from hpflow.space.operators import Stiffness, add_products

Factorise = Callable[[Stiffness, Walls | None, bool], Operator]  # true: single precision will do

# The coarsest factor may cost this many flops per unknown of the finest level: a few cycles' worth.
COARSE_FLOPS = 4000.0
# Rounding a smooth function changes its energy by the rounding unit times this range of scales.
_SINGLE_PRECISION_RANGE = 1e5
_COMPACT_FROM = 10_000  # unknowns of the coarsest level
_LANCZOS_STEPS = 7
_MARGIN = 1.04  # on the smoother's largest eigenvalue
# If the least eigenvalue of a cycle with one smoothing step is below these, it takes one more each.
_MORE_STEPS_BELOW = (0.42, 0.15, 0.07)


@dataclass(frozen=True)
class Units:
    """The precision of a cycle, and the scales that keep its numbers near 1."""

    dtype: type[np.floating]
    length: float
    diffusion: float
    stiffness: float

    @staticmethod
    def of(stiffness: Stiffness) -> Units:
        mesh, samples = stiffness.space.mesh, stiffness.diffusion
        share, largest = mesh.share, mesh.share.largest
        least = min(share.gathered(min(s.min() for s in samples)))
        most, thinnest = largest(max(s.max() for s in samples)), share.whole.sizes.min()
        extent = float(np.ptp(mesh.coarse.vertices, axis=0).max())
        length, diffusion = math.sqrt(extent * thinnest), math.sqrt(least) * math.sqrt(most)
        reaction = largest(max(s.max() for s in stiffness.reaction)) * length**2 / diffusion
        scales = (
            extent / thinnest * largest(stiffness.space.degrees.max()) * math.sqrt(most / least)
        )
        dtype = np.float32 if max(scales, reaction**0.5) < _SINGLE_PRECISION_RANGE else np.float64
        return Units(dtype, length, diffusion, diffusion * length ** (mesh.dimension - 2))


@dataclass(frozen=True)
class Plan:
    """What all levels share."""

    units: Units
    factorise: Factorise
    flops: float
    keeps_flat_cells: bool = False  # their sides stay in the coarse space

    def coarse_solver(self, stiffness: Stiffness, walls: Walls | None) -> Level | Factored:
        """A factor, unless that is dear and there is a coarser mesh to go to."""
        space, d = stiffness.space, stiffness.space.mesh.dimension
        dissection = 20 * space.size**1.5 if d == 2 else 7.0 * space.size**2
        is_dear = dissection * (d**3 if stiffness.form.stress else 1) > self.flops
        if is_dear and space.mesh.previous and space.is_vertex.all() and walls is None:
            return Level(stiffness, None, self)
        unit, fits = self.units.stiffness, 1e-30 < self.units.stiffness < 1e30
        compact = self.units.dtype is np.float32 and fits and space.size > _COMPACT_FROM
        return Factored(self.factorise(stiffness, walls, compact), unit)


@dataclass(frozen=True)
class Factored:
    solve: Operator
    unit: float

    def cycle(self, b: Floats) -> Floats:
        return (self.solve(b) * self.unit).astype(b.dtype, order="C")


class Level:
    """Smooth, correct from the next coarser level, and smooth again."""

    def __init__(self, stiffness: Stiffness, walls: Walls | None, plan: Plan) -> None:
        self._stiffness, self._walls, self._units = stiffness, walls, plan.units
        space, form, model = stiffness.space, stiffness.form, sparse_model(stiffness)
        self._smoother = self._make_smoother(model)
        if (keep := self._low_order(model)) is None:
            coarse, embedding = coarsening.before_refinement(space)
            (fine_rows, coarse_rows), weights = (entries := embedding.tocoo()).coords, entries.data
        else:
            if plan.keeps_flat_cells:
                keep = keep | coarsening.sides_of_flat_cells(space, model)
                keep = walls.followers(keep) if walls else keep
            varies = callable(form.diffusion) or callable(form.reaction)
            coarse, fine_rows = coarsening.trimmed(space, keep, varies), np.flatnonzero(keep)
            coarse_rows, weights = np.arange(coarse.size), np.ones(coarse.size)
            walls = walls and walls.on(keep)
        del model
        weights, self._coarse_size = weights.astype(plan.units.dtype), coarse.size
        self._up = sparse_rows(fine_rows, coarse_rows, weights)
        self._down = sparse_rows(coarse_rows, fine_rows, weights)
        self._coarser = plan.coarse_solver(Stiffness(coarse, form), walls)
        self._buffers: tuple[Floats, ...] = ()
        self._largest, self._damping = 0.0, [1.0]

    def _make_smoother(self, model: Model) -> Smoother:
        units = self._units
        return Smoother(self._stiffness, self._walls, model, units.dtype, units.stiffness)

    def _low_order(self, model: Model) -> Mask | None:
        """The unknowns of the next level, or None if that is on the previous mesh."""
        if self._stiffness.space.is_vertex.all():
            return None
        keep = coarsening.low_order_unknowns(self._stiffness.space, model)
        return self._walls.followers(keep) if self._walls else keep

    def cycle(self, b: Floats) -> Floats:
        """About A^-1 b, in this level's units. The next call overwrites the result."""
        if not self._buffers or self._buffers[0].shape != b.shape:
            self._buffers = np.empty_like(b), np.empty_like(b)
        x = self._buffers[0]
        assign(x, self._damping[0], b)
        self._smoother.apply(x)
        for damping in self._damping[1:]:
            self._smooth(x, b, damping)
        coarse = np.zeros((self._coarse_size, b.shape[1]), b.dtype)
        self._down.update(coarse, 0, self._residual(x, b))
        self._up.update(x, 1, self._coarser.cycle(coarse))
        for damping in reversed(self._damping):
            self._smooth(x, b, damping)
        return x

    def _smooth(self, x: Floats, b: Floats, damping: float) -> None:
        residual = self._residual(x, b)
        self._smoother.apply(residual)
        mix(x, 1, damping, residual)

    def _residual(self, x: Floats, b: Floats) -> Floats:
        residual = self._buffers[1]
        assign(residual, 1, b)
        self._add_product(x, residual, -1.0)
        return residual

    def _add_product(self, x: Floats, y: Floats, factor: float = 1.0) -> None:
        units = self._units.length, self._units.diffusion
        add_products(self._stiffness, None, u=x, force=y, factor=factor, units=units)
        if self._walls:
            self._walls.binding.apply_transposed(y)

    def _admissible(self, residual: Floats) -> Floats:
        if self._walls:
            self._walls.binding.apply_transposed(residual)
        return residual

    def _inner(self, x: Floats, y: Floats) -> float:
        return inner(x, y)

    def noise(self) -> Floats:
        """A residual with about the same energy in every mode."""
        stiffness, scales = self._stiffness, self._smoother.scales[:, None]
        shape = len(scales), stiffness.space.mesh.dimension if stiffness.form.stress else 1
        return (np.random.default_rng(0).random(shape, np.float32) - 0.5) * scales

    def set_damping(self, start: Floats) -> None:
        """Find the smoother's largest eigenvalue, on this level and the coarser ones."""
        if isinstance(self._coarser, Level):
            self._coarser.set_damping(self._coarser.noise())
        correction = np.empty_like(start)

        def smooth(residual: Floats) -> Floats:
            assign(correction, 1, residual)
            self._smoother.apply(correction)
            return correction

        self._largest = max(self._largest, _MARGIN * self.spectrum(smooth, start)[-1])
        self.set_steps(len(self._damping))

    def set_steps(self, count: int) -> None:
        """Chebyshev's damping factors. More steps reach further down the spectrum."""
        least = self._largest / (3.2 * count**1.5)
        roots = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        self._damping = list(2 / (self._largest + least + (self._largest - least) * roots))

    def spectrum(self, precondition: Operator, start: Floats) -> Floats:
        """The preconditioned operator's least and largest eigenvalue, from a few steps of CG."""
        residual = self._admissible(start.copy())
        steps = conjugate_gradients(self._add_product, precondition, None, residual, self._inner)
        if not (taken := list(itertools.islice(steps, _LANCZOS_STEPS))):
            return np.ones(1)
        energies, lengths = np.array(taken).T
        # After a step that all but solves the system, what is left is rounding.
        count = 1 + int(np.logical_and.accumulate(energies[1:] > 1e-8 * energies[:-1]).sum())
        energies, lengths = energies[:count], lengths[:count]
        below = np.sqrt(energies[1:] / energies[:-1] / lengths[:-1])
        factor = np.diag(lengths**-0.5) + np.diag(below, -1)
        # Ritz values approach the ends from inside, and go on by about 0.7 of the last two steps.
        earlier = count - 2 if count == _LANCZOS_STEPS else count
        early, late = (
            np.linalg.eigvalsh((factor @ factor.T)[:n, :n])[[0, -1]] for n in (earlier, count)
        )
        return late * (late / early) ** 0.7


class Multigrid:
    """A symmetric positive definite Q close to A^-1, for the stiffness operator A.

    The eigenvalues of Q A lie between about `least` and 1. `factorise` gives the exact solver of
    the coarsest level, which may cost `coarse_flops` per unknown of the finest.
    """

    def __init__(
        self,
        stiffness: Stiffness,
        walls: Walls | None,
        factorise: Factorise,
        coarse_flops: float = COARSE_FLOPS,
        keeps_flat_cells: bool = False,
    ) -> None:
        self.units, self.least, self.steps = Units.of(stiffness), 1.0, 1
        plan = Plan(self.units, factorise, coarse_flops * stiffness.space.size, keeps_flat_cells)
        self._top = self._finest(stiffness, walls, plan)
        self.calibrate()

    def _finest(self, stiffness: Stiffness, walls: Walls | None, plan: Plan) -> Level | Factored:
        if stiffness.space.is_vertex.all():
            return plan.coarse_solver(stiffness, walls)
        return Level(stiffness, walls, plan)

    def __call__(self, r: Floats) -> Floats:
        """Q r, for r of the shape (size, components)."""
        size = max(r.max(initial=0), -r.min(initial=0)) or 1.0
        b, result = np.empty(r.shape, self.units.dtype), np.empty(r.shape)
        assign(b, 1 / size, r)
        assign(result, size / self.units.stiffness, self.cycle(b))
        return result

    def cycle(self, b: Floats) -> Floats:
        """`units.stiffness` times Q b, in the cycle's precision. The next call overwrites it."""
        return self._top.cycle(b)

    def calibrate(self, residual: Floats | None = None) -> None:
        """Estimate the spectrum from noise, or again from a residual that stopped an iteration."""
        if not isinstance(top := self._top, Level):
            return
        start = top.noise() if residual is None else residual / np.abs(residual).max()
        start = start.astype(self.units.dtype, copy=False)
        top.set_damping(start)
        self.least = top.spectrum(top.cycle, start)[0]
        if self.steps == 1 and (more := sum(self.least < mark for mark in _MORE_STEPS_BELOW)):
            self.steps += more
            top.set_steps(self.steps)
            self.least = top.spectrum(top.cycle, start)[0]
