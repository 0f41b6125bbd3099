"""Explicit SIMD for triangular factors: a few vectors of four doubles, held in registers.

A value of type Quads(count) is `count` such vectors, and every operation acts on each of them.
Functions that make one take `like`, a tuple whose length is the count.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir

from hpflow.kernels.jit import cgutils, extending, intrinsic, types

_QUAD = ir.VectorType(ir.DoubleType(), 4)
_FUSE = ("contract",)


@cache
def _quads() -> Any:
    """The type, which can be made only once Numba is imported."""

    class Quads(types.Type):
        def __init__(self, count: int) -> None:
            self.count = count
            super().__init__(f"Quads{count}")

    @extending.register_model(Quads)
    class Model(extending.models.PrimitiveModel):
        def __init__(self, manager: Any, kind: Quads) -> None:
            super().__init__(manager, kind, ir.ArrayType(_QUAD, kind.count))

    return Quads


def _each(signature: Any, make: Callable[..., Any]) -> Any:
    """An intrinsic whose vector i is `make(builder, i, *arguments)`, each Quads cut to its own."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vectors = []
        for i in range(signature.return_type.count):
            own = [
                builder.extract_value(value, i) if isinstance(kind, _quads()) else value
                for kind, value in zip(signature.args, arguments, strict=True)
            ]
            vectors.append(make(builder, i, *own))
        return cgutils.pack_array(builder, vectors)

    return signature, generate


def _address(builder: Any, pointer: Any, kind: Any, offset: Any, i: int = 0) -> Any:
    """Entries offset + 4i to offset + 4i + 3, as one vector."""
    start = builder.gep(pointer, [builder.add(offset, offset.type(4 * i))])
    entry = ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType()
    return builder.bitcast(start, ir.VectorType(entry, 4).as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(cgutils.int32_t, 4)(lanes))


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_QUAD(None), value, cgutils.int32_t(0))
    return _shuffle(builder, first, first, [0] * 4)


@intrinsic
def filled(_: Any, value: Any, like: Any) -> Any:
    return _each(_quads()(len(like))(types.float64, like), lambda b, i, x, _: _broadcast(b, x))


@intrinsic
def load(_: Any, pointer: Any, offset: Any, like: Any) -> Any:
    """Consecutive doubles."""
    return _each(
        _quads()(len(like))(pointer, types.intp, like),
        lambda b, i, p, k, _: b.load(_address(b, p, pointer, k, i), align=8),
    )


@intrinsic
def repeated(_: Any, pointer: Any, offset: Any, like: Any) -> Any:
    """The same four numbers, of either precision, in every vector."""

    def make(builder: Any, i: int, base: Any, start: Any, _: Any) -> Any:
        return builder.fpext(builder.load(_address(builder, base, pointer, start), align=4), _QUAD)

    return _each(_quads()(len(like))(pointer, types.intp, like), make)


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Write consecutive numbers, rounded to the pointer's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for i in range(value.count):
            vector = builder.extract_value(arguments[2], i)
            if pointer.dtype == types.float32:
                vector = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), 4))
            builder.store(vector, _address(builder, arguments[0], pointer, arguments[1], i), 4)

    return types.void(pointer, types.intp, value), generate


@intrinsic
def plus_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    return _each(
        total(total, a, b), lambda b, i, t, x, y: b.fadd(t, b.fmul(x, y, flags=_FUSE), flags=_FUSE)
    )


@intrinsic
def minus_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    return _each(
        total(total, a, b), lambda b, i, t, x, y: b.fsub(t, b.fmul(x, y, flags=_FUSE), flags=_FUSE)
    )


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One lane of each vector, copied to its other three."""
    return _each(
        value(value, types.intp), lambda b, i, x, k: _broadcast(b, b.extract_element(x, k))
    )


@intrinsic
def sums(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The vectors whose lanes are the sums of the lanes of a, b, c and d."""

    def make(builder: Any, i: int, w: Any, x: Any, y: Any, z: Any) -> Any:
        def fold(u: Any, v: Any, first: list[int], second: list[int]) -> Any:
            return builder.fadd(_shuffle(builder, u, v, first), _shuffle(builder, u, v, second))

        even, odd = [0, 4, 2, 6], [1, 5, 3, 7]
        return fold(fold(w, x, even, odd), fold(y, z, even, odd), [0, 1, 4, 5], [2, 3, 6, 7])

    return _each(a(a, b, c, d), make)


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Ask for a cache line. The address need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        word = cgutils.int32_t
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(pointer, types.intp), generate


@intrinsic
def gather(_: Any, table: Any, rows: Any, offset: Any, like: Any) -> Any:
    """Vector i holds column i of four rows, from rows[offset] on, of a table len(like) wide."""

    def make(builder: Any, i: int, base: Any, indices: Any, start: Any, _: Any) -> Any:
        vector, index = _QUAD(None), start.type
        for j in range(4):
            row = builder.load(builder.gep(indices, [builder.add(start, index(j))]))
            entry = builder.add(builder.mul(builder.sext(row, index), index(len(like))), index(i))
            value = builder.load(builder.gep(base, [entry]))
            vector = builder.insert_element(vector, value, cgutils.int32_t(j))
        return vector

    return _each(_quads()(len(like))(table, rows, types.intp, like), make)
