"""Raw pointers, atomic operations, BLAS and LAPACK inside kernels.

Fronts of a few dozen unknowns come by the hundred thousand. Slicing an array, or checking an index
for a minus sign, would cost as much as their arithmetic.
"""

from typing import Any

from llvmlite import ir

from hpflow.kernels.jit import cgutils, intrinsic, types
from hpflow.kernels.machine import BLAS_PREFIX


@intrinsic
def at(_: Any, data: Any, offset: Any) -> Any:
    """The pointer to entry `offset` of a contiguous array, or of another pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base = arguments[0]
        if isinstance(data, types.Array):
            base = context.make_array(data)(context, builder, base).data
        return builder.gep(base, [arguments[1]])

    return types.CPointer(data.dtype)(data, types.intp), generate


def _pointer_to(element: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(element)(types.int64), generate


@intrinsic
def words(_: Any, address: Any) -> Any:
    return _pointer_to(types.int64)


@intrinsic
def doubles(_: Any, address: Any) -> Any:
    return _pointer_to(types.float64)


@intrinsic
def call(_: Any, address: Any, row: Any) -> Any:
    """Call the function at an address as a kernel's entry."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(ir.DoubleType(), [arguments[1].type])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), arguments[1:])

    return types.float64(types.int64, row), generate


@intrinsic
def atomic_read(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(*arguments, "acquire", 8)

    return types.int64(word), generate


@intrinsic
def atomic_add(_: Any, word: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "acq_rel")

    return types.int64(word, types.int64), generate


@intrinsic
def exchange(_: Any, word: Any, old: Any, new: Any) -> Any:
    """Atomically replace `old` by `new`. False if the word held something else."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(*arguments, "acq_rel", "acquire"), 1)

    return types.boolean(word, types.int64, types.int64), generate


@intrinsic
def fortran(_: Any, name: Any, values: Any) -> Any:
    """Call a routine of BLAS or LAPACK on a tuple of integers, floats and pointers.

    A letter is passed as its `ord`. The result is the last argument after the call: LAPACK's info.
    """
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        references = []
        for kind, value in zip(values, cgutils.unpack_tuple(builder, arguments[1]), strict=True):
            if isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int32)
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        symbol = BLAS_PREFIX + name.literal_value
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return builder.load(builder.bitcast(references[-1], cgutils.int32_t.as_pointer()))

    return types.int32(name, values), generate
