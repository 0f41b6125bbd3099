"""Kernels written as plain loops, which Numba translates. It is imported only to do that.

They allocate nothing and raise nothing: the caller brings the work space and checks the input.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import FunctionType
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir

from hpflow.kernels import machine
from hpflow.kernels.arguments import WORD, Entry, Kind, is_tuple
from hpflow.kernels.calls import Arguments, Kernel, Result

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Fused multiply-add only: reordering sums would lose the differences across very thin cells.
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
ANY_ORDER: dict[str, Any] = {"fastmath": {"contract", "reassoc"}}  # lets sums use SIMD


class _LateModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)


numba: Any = _LateModule("numba")
types: Any = _LateModule("numba.core.types")
cgutils: Any = _LateModule("numba.core.cgutils")
extending: Any = _LateModule("numba.extending")


class _Part:
    """What a kernel may call, until Numba is there to make it."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.made = cache(make)


def kernel(function: Callable[Arguments, Result], **options: Any) -> Kernel[Arguments, Result]:
    """A function that Python calls. It returns a number or nothing, as its annotation says."""
    build = partial(_module, _Part(partial(_dispatcher, function, options)))
    returns = function.__annotations__["return"]
    return Kernel(function.__name__.lstrip("_"), function.__module__, build, returns)


def summing_kernel(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """A kernel whose sums have terms of one size, so that their order is free."""
    return kernel(function, **ANY_ORDER)


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels call."""
    return _Part(partial(_dispatcher, function, options))


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`. Untyped, because it is called without its first argument."""
    return _Part(lambda: extending.intrinsic(prefer_literal=True)(definition))


def _dispatcher(function: Any, options: dict[str, Any]) -> Any:
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(names.get(name), _Part):
            names[name] = names[name].made()
    return numba.njit(**(_OPTIONS | options))(FunctionType(function.__code__, names))


def _module(function: _Part, kind: Kind) -> llvm.ModuleRef:
    signature = tuple(map(_numba_type, kind[1:]))
    function.made().compile(signature)
    compiled, entry = function.made().overloads[signature], Entry()
    context, returned = compiled.target_context, compiled.signature.return_type
    callee = context.declare_function(entry.module, compiled.fndesc)
    values = [_value(entry, context, own) for own in kind[1:]]
    _, result = context.call_conv.call_function(entry.builder, callee, returned, signature, values)
    if returned == types.none:
        text = entry.finish()
    else:
        text = entry.finish(context.cast(entry.builder, result, returned, types.float64))
    return machine.linked([compiled.library.get_llvm_str(), text])


def _numba_type(kind: Kind) -> Any:
    if is_tuple(kind):
        return types.BaseTuple.from_types([_numba_type(own) for own in kind[1:]], kind[0])
    if isinstance(kind, tuple):
        dtype, dimensions, is_contiguous = kind
        return types.Array(numba.from_dtype(dtype), dimensions, "C" if is_contiguous else "A")
    return {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}[kind]


def _value(entry: Entry, context: Any, kind: Kind) -> ir.Value:
    builder, own_type = entry.builder, _numba_type(kind)
    if is_tuple(kind):
        items = [_value(entry, context, own) for own in kind[1:]]
        return context.make_tuple(builder, own_type, items)
    if isinstance(kind, tuple):
        array, found = context.make_array(own_type)(context, builder), entry.array(kind)
        context.populate_array(
            array, **found._asdict(), itemsize=WORD(kind[0].itemsize), meminfo=None
        )
        return array._getvalue()
    if kind is None:
        return context.get_dummy_value()
    return builder.trunc(entry.number(int), ir.IntType(1)) if kind is bool else entry.number(kind)
