"""Polynomials on [-1, 1].

The hierarchical basis is phi_0 = (1 - x) / 2, phi_1 = (1 + x) / 2 and the bubbles
phi_k = (P_k - P_(k-2)) / sqrt(4k - 2), whose derivatives are orthonormal. P_k is the Legendre
polynomial with P_k(1) = 1. Tables have the points' shape plus a last axis of length degree + 1.
"""

from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import TypeAlias

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

from hpflow.arrays import Floats

Basis: TypeAlias = Callable[[int, ArrayLike], Floats]

_RULE_POINTS = 80


def _frozen(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre points and weights, exact to degree 2 count - 1."""
    points, weights = leggauss(count)
    return _frozen(points), _frozen(weights)


@cache
def lobatto_points(degree: int) -> Floats:
    """The degree + 1 Gauss-Lobatto points: the ends, and the roots of P_degree'."""
    n = np.arange(1, degree - 1)
    jacobi = np.diag(np.sqrt(n * (n + 2) / ((2 * n + 1) * (2 * n + 3))), -1)
    inner = np.linalg.eigvalsh(jacobi)[: degree - 1]
    return _frozen(np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]]))


def _kept_on_rules(tabulate: Basis) -> Basis:
    """The same few rules are tabulated for every chunk of cells, so their tables are kept."""

    @lru_cache(maxsize=2048)
    def on_rule(degree: int, points: bytes) -> Floats:
        return _frozen(tabulate(degree, np.frombuffer(points)))

    @wraps(tabulate)
    def table(degree: int, points: ArrayLike) -> Floats:
        x = np.asarray(points, dtype=np.float64)
        is_rule = x.ndim == 1 and len(x) <= _RULE_POINTS
        return on_rule(degree, x.tobytes()) if is_rule else tabulate(degree, x)

    return table


@_kept_on_rules
def legendre(degree: int, points: ArrayLike) -> Floats:
    return np.ascontiguousarray(legvander(np.asarray(points), degree))


@_kept_on_rules
def legendre_derivatives(degree: int, points: ArrayLike) -> Floats:
    return legendre(degree, points) @ legendre_differentiation(degree)


@cache
def legendre_differentiation(degree: int) -> Floats:
    """The matrix that takes Legendre coefficients to those of the derivative."""
    row, column = np.indices((degree + 1, degree + 1))
    return _frozen(np.where((column > row) & ((column - row) % 2 == 1), 2.0 * row + 1, 0.0))


@cache
def legendre_projection(degree: int, count: int) -> Floats:
    """The matrix from values at `count` Gauss points to the L2 projection's coefficients."""
    points, weights = gauss(count)
    return _frozen((np.arange(degree + 1) + 0.5)[:, None] * legendre(degree, points).T * weights)


@_kept_on_rules
def hierarchical(degree: int, points: ArrayLike) -> Floats:
    """The hierarchical basis. Raising the degree appends columns and changes no other."""
    table = legendre(degree, points)
    x, k = table[..., 1:2], np.arange(2, degree + 1)
    bubbles = (table[..., 2:] - table[..., :-2]) / np.sqrt(4 * k - 2) * (np.abs(x) != 1)
    return np.concatenate([(1 - x) / 2, (1 + x) / 2, bubbles], axis=-1)


@_kept_on_rules
def hierarchical_derivatives(degree: int, points: ArrayLike) -> Floats:
    table = legendre(degree, points)
    half, k = table[..., :1] / 2, np.arange(2, degree + 1)
    return np.concatenate([-half, half, table[..., 1:-1] * np.sqrt(k - 0.5)], axis=-1)


@cache
def hierarchical_to_legendre(degree: int) -> Floats:
    """The matrix that takes hierarchical coefficients to Legendre coefficients."""
    matrix, k = np.zeros((degree + 1, degree + 1)), np.arange(2, degree + 1)
    matrix[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    matrix[k, k] = 1 / np.sqrt(4 * k - 2)
    matrix[k - 2, k] = -matrix[k, k]
    return _frozen(matrix)


@cache
def legendre_to_hierarchical(degree: int) -> Floats:
    """The inverse of `hierarchical_to_legendre`, with its zeros exact."""
    row, column = np.indices((degree + 1, degree + 1))
    matrix = np.sqrt(np.abs(4.0 * row - 2)) * ((column >= row) & ((column - row) % 2 == 0))
    matrix[0], matrix[1] = (-1.0) ** column[0], 1.0
    return _frozen(matrix)


@cache
def interpolation(degree: int, count: int) -> tuple[Floats, Floats]:
    """The interpolant that keeps a function's end values and its moments up to degree - 2.

    Returns the points at which it samples, the two ends and then `count` Gauss points, and the
    matrix from those samples to hierarchical coefficients. On a polynomial it is the truncation
    of the hierarchical series (Toselli and Schwab, Lemma 5.2).
    """
    points, weights = gauss(count)
    matrix, k = np.zeros((degree + 1, count + 2)), np.arange(2, degree + 1)
    matrix[:2, :2] = np.eye(2)
    # A bubble's coefficient is the integral of f' phi_k', taken by parts.
    ends = hierarchical_derivatives(degree, [-1.0, 1.0])[:, 2:]
    curvatures = legendre_derivatives(degree, points)[:, 1:-1] * np.sqrt(k - 0.5)
    matrix[2:] = np.column_stack([-ends[0], ends[1], -curvatures.T * weights])
    return _frozen(np.concatenate([[-1.0, 1.0], points])), _frozen(matrix)


def legendre_restriction(degree: int, centres: Floats, radii: Floats) -> Floats:
    """Matrices that take the Legendre coefficients of f(x) to those of f(centre + radius x).

    The result is (n, degree + 1, degree + 1). Row m scales like radius^m and keeps its digits
    however small that is. A negative radius mirrors the interval.
    """
    m = np.arange(degree + 1)
    times_x = np.diag(m[1:] / (2 * m[1:] - 1), 1) + np.diag(m[1:] / (2 * m[1:] + 1), -1)
    columns = np.zeros((degree + 2, len(centres), degree + 1))
    columns[0, :, 0] = 1
    for n in range(degree):
        product = centres[:, None] * columns[n] + radii[:, None] * (columns[n] @ times_x)
        columns[n + 1] = ((2 * n + 1) * product - n * columns[n - 1]) / (n + 1)
    return np.moveaxis(columns[:-1], 0, -1)


def hierarchical_restriction(degree: int, starts: Floats, ends: Floats) -> Floats:
    """As `legendre_restriction` for the hierarchical basis, where -1 goes to `starts`, 1 to `ends`.

    The end rows are the basis at those points, so they are exact where an end is -1 or 1.
    """
    centres, radii = (starts + ends) / 2, (ends - starts) / 2
    matrices = np.zeros((len(starts), degree + 1, degree + 1))
    matrices[:, 0], matrices[:, 1] = hierarchical(degree, starts), hierarchical(degree, ends)
    norms = np.sqrt(np.arange(2, degree + 1) - 0.5)
    slopes = legendre_restriction(degree - 1, centres, radii)[:, 1:, 1:]
    matrices[:, 2:, 2:] = radii[:, None, None] * slopes * norms / norms[:, None]
    return matrices
