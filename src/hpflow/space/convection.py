"""The convection term ((u . grad) u, v) and its derivative, integrated without aliasing."""

import numpy as np

from hpflow.arrays import Floats
from hpflow.kernels.arguments import pack
from hpflow.kernels.convection import apply_convection
from hpflow.kernels.forms import Cells
from hpflow.kernels.sweeps import factors
from hpflow.reference import polynomials as poly
from hpflow.reference import tensor
from hpflow.reference.integrals import pair_integrals
from hpflow.space.blocks import Pass
from hpflow.space.function import Function
from hpflow.space.operators import sampled
from hpflow.space.quadrature import BatchRule, Part
from hpflow.space.space import CellBatch, Space


def _points(batch: CellBatch) -> tuple[int, ...]:
    """The integrand has degree 3k per axis, and one more on a trilinear cell.

    A curved cell keeps the points that it has for its geometry, on top of those.
    """
    more = len(batch.degree) == 3 and batch.geometry != "affine"
    return tuple(n + (k + more) // 2 for n, k in zip(batch.points, batch.degree, strict=True))


class Convection:
    """N(u) = density ((u . grad) u, v) for velocities (size, d). N'(u) u = 2 N(u)."""

    def __init__(self, space: Space) -> None:
        self.space, shared = space, sampled(space)
        self._rules = [
            BatchRule(rule.maps, _points(batch), rule.is_affine)
            for rule, batch in zip(shared.rules, space.batches, strict=True)
        ]
        self._tables = [
            [
                rule.tables(b, batch.degree)
                for b in (poly.hierarchical, poly.hierarchical_derivatives)
            ]
            for rule, batch in zip(self._rules, space.batches, strict=True)
        ]
        self._layout = shared.packed(np.float64)[0]
        bases = [factors(tables[0], np.float64) for tables in self._tables]
        d, geometry = space.mesh.dimension, [rule.packed(np.float64) for rule in self._rules]
        strides = [d * len(rule.weights) + 1 for rule in geometry]
        fixed = list(map(pack, strides, geometry, map(Cells, self._layout.tables, bases)))
        self._passes = [
            Pass(self._layout, 2 * (d + 2) * max(strides), [(kernel, own) for own in fixed])
            for kernel in (apply_convection(d=d, transposed=t) for t in (False, True))
        ]

    def apply(self, u: Floats, density: float) -> Floats:
        return self.derivative(u, u, density / 2)

    def derivative(self, u: Floats, w: Floats, density: float, transposed: bool = False) -> Floats:
        """N'(u) w, or N'(u)^T w."""
        d, layout = self.space.mesh.dimension, self._layout
        if not u.shape == w.shape == (self.space.size, d):
            raise ValueError(
                f"Velocities need the shape {(self.space.size, d)}: {u.shape}, {w.shape}."
            )
        wind, source = (layout.source(np.ascontiguousarray(x, np.float64)) for x in (u, w))
        target = layout.target(np.zeros(w.shape))
        self._passes[transposed](wind, source, target, float(density))
        layout.finish(target)
        return target.head

    def transport_matrices(self, u: Function, density: float, number: int, part: Part) -> Floats:
        """((u . grad) w, v) on some cells of a batch, for each component alike: (cells, m, m)."""
        tables = self._tables[number]
        values = tensor.contract(u.coefficients(number, part), tables[0])
        speeds = np.einsum("n...i,ia...n->a...n", values, self._areas(density, number, part))
        return pair_integrals({(None, a): speed for a, speed in enumerate(speeds)}, tables, tables)

    def reaction_matrices(self, u: Function, density: float, number: int, part: Part) -> Floats:
        """((w . grad) u, v), the rest of N'(u): (cells, component of v, component of w, m, m)."""
        tables, areas = self._tables[number], self._areas(density, number, part)
        slopes = tensor.gradient(u.coefficients(number, part), *tables)
        rates = np.einsum("n...ca,ia...n->...nci", slopes, areas)
        matrices = pair_integrals(
            {(None, None): rates.reshape(*rates.shape[:-3], -1)}, tables, tables
        )
        return matrices.reshape(*rates.shape[-3:], *matrices.shape[1:])

    def _areas(self, density: float, number: int, part: Part) -> Floats:
        rule = self._rules[number]
        return rule.frames(part)[0] * (density * rule.weights[..., None])
