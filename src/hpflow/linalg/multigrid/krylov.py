"""Conjugate gradients for A u = f, and Bramble and Pasciak's for A u + B^T p = f, B u - C p = g.

For the coupled system the preconditioner is block triangular, with one multigrid cycle Q for A
and no inner solves. If Q is scaled so that Q A > 1, the preconditioned system is self-adjoint and
positive in the inner product of A - Q^-1, so short recurrences serve.

That method updates z = Q r by a recurrence, in which a single-precision Q would leave its rounding
for good. So Q is applied to a guess of the next residual instead of the search direction. This
gives the same step, and each step wipes out most of the earlier rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpflow.arrays import Floats
from hpflow.kernels.bramble_pasciak import advance, turn
from hpflow.kernels.vectors import assign, inner, mix, spread

if TYPE_CHECKING:
    from hpflow.linalg.multigrid.cycle import Multigrid

Operator = Callable[[Floats], Floats]
AddProduct = Callable[[Floats, Floats], None]  # (x, y): y += M x

# The condition number is least with the Schur complement's upper eigenvalues at about this.
_PRESSURE_WEIGHT = 2.0
# With Q A slightly below 1 the inner product is indefinite, and the iteration is at its fastest.
# It may then break down, though, and is given up if some steps in a row gain nothing.
_PATIENCE = 4
_LEAST_GUESS = 0.4  # of the step. Too long a guess does no harm; too short a one adds rounding


def conjugate_gradients(
    add_product: AddProduct,
    precondition: Operator,
    x: Floats | None,
    r: Floats,
    inner: Callable[[Floats, Floats], float] = inner,
) -> Iterator[tuple[float, float]]:
    """Improve x and its residual r in place. Before each step, yields r . Q r and its length.

    It ends when the residual is zero, or if A or Q is not positive.
    """
    direction, image, energy = np.zeros_like(r), np.empty_like(r), math.inf
    while True:
        correction = precondition(r)
        last, energy = energy, inner(r, correction)
        if not energy > 0:
            return
        mix(direction, energy / last, 1, correction)
        assign(image, 0, direction)
        add_product(direction, image)
        if not (curvature := inner(direction, image)) > 0:
            return
        yield energy, energy / curvature
        mix(r, 1, -energy / curvature, image)
        if x is not None:
            mix(x, 1, energy / curvature, direction)


@dataclass(frozen=True)
class SaddlePoint:
    add_products: Callable[[Floats, Floats, Floats], None]  # (u, f, g): f += A u and g += B u
    add_gradient: AddProduct  # B^T
    schur: Operator  # about (B A^-1 B^T + C)^-1
    compliance: Operator | None = None  # C


def bramble_pasciak(
    system: SaddlePoint,
    multigrid: Multigrid,
    scale: float,
    solution: tuple[Floats, Floats],
    residual: tuple[Floats, Floats],
) -> Iterator[float]:
    """Improve the solution and its residual in place, with `scale` times the cycle for Q.

    Before each step it yields an estimate of the error, in the energy norm of the velocity and the
    L2 norm of the pressure. It ends if Q is not positive, or if the scale proves too small.
    """
    (u, p), (r, s), unit = solution, residual, multigrid.units.stiffness
    z = multigrid(r)
    assign(z, scale, z)
    d, t, image, b = (
        *(np.zeros(r.shape) for _ in range(3)),
        np.empty(r.shape, multigrid.units.dtype),
    )
    d_p, t_p, defect = (np.zeros(len(p)) for _ in range(3))
    z_r, rho, guess = inner(z, r), math.inf, _LEAST_GUESS
    record, idle, is_definite = math.inf, 0, True
    while z_r >= 0 and (is_definite or idle < _PATIENCE * math.sqrt(2 * scale)):
        assign(defect, -1, s)
        system.add_products(z, image, defect)
        z_p = system.schur(defect)
        pressure_energy = abs(inner(z_p, defect))
        yield (error := math.sqrt(z_r / scale + pressure_energy))
        z_p = _PRESSURE_WEIGHT * z_p
        last, rho = rho, inner(z, image) - z_r + _PRESSURE_WEIGHT * pressure_energy
        system.add_gradient(z_p, image)
        mix(d_p, rho / last, 1, z_p)
        mix(defect, 1, 1, s)
        mix(t_p, rho / last, 1, defect - system.compliance(z_p) if system.compliance else defect)
        size = error * math.sqrt(unit)
        excess = spread(turn, d, t, b, z, image, r, rho / last, guess, 1 / size)
        y, y_scale = multigrid.cycle(b), scale * size / unit
        curvature = (excess - y_scale * inner(y, t)) / guess - inner(d_p, t_p)
        if not (math.isfinite(curvature) and rho and curvature):
            return
        step = rho / curvature
        z_r = spread(advance, u, r, z, d, t, y, step, step / guess, y_scale)
        mix(p, 1, step, d_p)
        mix(s, 1, -step, t_p)
        guess = max(abs(step), 0.9 * guess, _LEAST_GUESS)
        record, idle = (error, 0) if error < 0.7 * record else (record, idle + 1)
        is_definite &= min(rho, curvature) > 0
