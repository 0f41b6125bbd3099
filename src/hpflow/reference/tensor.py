"""Tensor products on [-1, 1]^d, for many cells at once.

Data has the shape (cells, n_0, ..., n_(d-1), *values): one axis per reference direction.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from hpflow.arrays import Floats

# Up to this size one product with the Kronecker matrix beats several thin ones.
_KRONECKER_ENTRIES = 4096


def contract(data: Floats, matrices: Sequence[Floats]) -> Floats:
    """Apply one matrix along each reference axis: (rows, n), or (cells, rows, n) if they differ."""
    cells, values = len(data), data.shape[1 + len(matrices) :]
    shape = (cells, *(matrix.shape[-2] for matrix in matrices), *values)
    if data.size == 0:
        return np.zeros(shape)
    if all(m.ndim == 2 for m in matrices):
        return _contract_alike(data, matrices, math.prod(values)).reshape(shape)
    done = 1
    for matrix in matrices:
        data = data.reshape(cells, done, matrix.shape[-1], -1)
        data = (matrix if matrix.ndim == 2 else matrix[:, None]) @ data
        done *= matrix.shape[-2]
    return data.reshape(shape)


def _contract_alike(data: Floats, matrices: Sequence[Floats], width: int) -> Floats:
    cells = len(data)
    if math.prod(m.size for m in matrices) * width**2 <= _KRONECKER_ENTRIES:
        return data.reshape(cells, -1) @ kronecker([*matrices, np.eye(width)]).T
    # With the cells innermost, every step is a few large matrix products.
    work, done = data.reshape(cells, -1, width).transpose(1, 0, 2), 1
    for matrix in matrices:
        work = matrix @ work.reshape(done, matrix.shape[1], -1)
        done *= matrix.shape[0]
    return work.reshape(-1, cells, width).transpose(1, 0, 2)


def gradient(data: Floats, values: Sequence[Floats], slopes: Sequence[Floats]) -> Floats:
    """Reference derivatives along a new last axis, from each axis's table and its derivative."""
    axes = range(len(values))
    return np.stack(
        [contract(data, [slopes[b] if b == a else values[b] for b in axes]) for a in axes], axis=-1
    )


def kronecker(matrices: Sequence[Floats]) -> Floats:
    """The Kronecker product over the last two axes."""
    product = np.ones((1, 1))
    for matrix in matrices:
        spread = product[..., :, None, :, None] * matrix[..., None, :, None, :]
        product = spread.reshape(*spread.shape[:-4], -1, product.shape[-1] * matrix.shape[-1])
    return product


def outer(factors: Sequence[Floats]) -> Floats:
    """The tensor product of vectors, such as the weights of a quadrature rule."""
    return reduce(np.multiply.outer, factors, np.ones(()))


def grid_points(axes: Sequence[Floats]) -> Floats:
    """All points of a tensor grid, with the shape (n_0, ..., n_(d-1), d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def determinant(matrices: Floats) -> Floats:
    """Determinants over the last two axes, of size 2 or 3. Thin columns keep their digits."""
    m = matrices
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return sum(
        (m[..., i, 0] * _cofactor(m, i, 0) for i in (1, 2)), m[..., 0, 0] * _cofactor(m, 0, 0)
    )


def cofactors(matrices: Floats) -> Floats:
    """det(J) J^-T. Column a is the area vector of the surface on which coordinate a is constant."""
    result = np.empty_like(matrices)
    for i, j in np.ndindex(matrices.shape[-2:]):
        result[..., i, j] = _cofactor(matrices, i, j)
    return result


def inverse(matrices: Floats) -> Floats:
    return np.swapaxes(cofactors(matrices), -1, -2) / determinant(matrices)[..., None, None]


def _cofactor(m: Floats, i: int, j: int) -> Floats:
    if m.shape[-1] == 2:
        return (-1) ** (i + j) * m[..., 1 - i, 1 - j]
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return m[..., a, c] * m[..., b, d] - m[..., a, d] * m[..., b, c]
