"""Kernels with explicit vector registers, written as Python that runs once, at compile time.

A `traced` function receives stand-ins for its arguments, and what it does with them is recorded
as LLVM code. Python's own loops, lists and branches therefore unroll and vanish, while `loop` and
`when` remain in the machine code. The vectors are LLVM's generic ones, so the same source serves
AVX and NEON.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from typing import Any, TypeAlias

from llvmlite import binding as llvm
from llvmlite import ir

from hpflow.kernels import machine
from hpflow.kernels.arguments import Entry, Kind, element_type, is_tuple
from hpflow.kernels.calls import Kernel

VECTOR_BYTES = 32
Traced: TypeAlias = Any  # a Value, a Pointer, or a named tuple of them, where an array was passed

_INDEX = ir.IntType(64)
_builders: list[ir.IRBuilder] = []  # kernels are built under one lock, so threads cannot mix here


def _emit() -> ir.IRBuilder:
    return _builders[-1]


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _is_whole(kind: ir.Type) -> bool:
    return isinstance(_element(kind), ir.IntType)


def _bytes(kind: ir.Type) -> int:
    kind = _element(kind)
    return kind.width // 8 if _is_whole(kind) else 4 if isinstance(kind, ir.FloatType) else 8


def _convert(value: Value | float, kind: ir.Type) -> ir.Value:
    """A number or a value as the given type. Scalars fill all lanes of a vector."""
    if not isinstance(value, Value):
        number = int(value) if _is_whole(kind) else float(value)
        return kind([number] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)
    given = value.code.type
    if given == kind:
        return value.code
    if isinstance(kind, ir.VectorType) and not isinstance(given, ir.VectorType):
        first = _emit().insert_element(kind(None), _convert(value, kind.element), _INDEX(0))
        return _emit().shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))
    if _is_whole(given):
        return (_emit().sext if _is_whole(kind) else _emit().sitofp)(value.code, kind)
    return (_emit().fpext if _bytes(kind) > _bytes(given) else _emit().fptrunc)(value.code, kind)


def _operator(whole: str, real: str, reflected: bool = False) -> Callable[[Value, Any], Value]:
    def operate(self: Value, other: Value | float) -> Value:
        is_wider = isinstance(other, Value) and other.lanes > self.lanes
        kind = other.code.type if is_wider and isinstance(other, Value) else self.code.type
        pair = [_convert(self, kind), _convert(other, kind)][:: -1 if reflected else 1]
        if whole in ("<", "=="):
            compare = _emit().icmp_signed if _is_whole(kind) else _emit().fcmp_ordered
            return Value(compare(whole, *pair))
        if _is_whole(kind):
            return Value(getattr(_emit(), whole)(*pair))
        return Value(getattr(_emit(), real)(*pair, flags=["contract"]))

    return operate


class Value:
    """A number, or a vector of them. A result has the type of the vector or the left operand."""

    def __init__(self, code: ir.Value) -> None:
        self.code = code
        self.lanes: int = getattr(code.type, "count", 0)

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", True)
    __floordiv__ = __truediv__ = _operator("sdiv", "fdiv")
    __rtruediv__ = _operator("sdiv", "fdiv", True)
    __lt__, equals = _operator("<", "<"), _operator("==", "==")

    def __getitem__(self, lane: int) -> Value:
        return Value(_emit().extract_element(self.code, _INDEX(lane)))

    def like(self, other: Value | float) -> Value:
        """Another value, converted to this one's type."""
        return Value(_convert(other, self.code.type))


class Pointer:
    """The start of a C-contiguous array, which is indexed flat. Integers load as 64 bits."""

    def __init__(self, code: ir.Value, kind: ir.Type) -> None:
        self.code, self.kind = code, kind

    def __add__(self, offset: Value | int) -> Pointer:
        start = _emit().bitcast(self.code, self.kind.as_pointer())
        return Pointer(_emit().gep(start, [_convert(offset, _INDEX)], inbounds=True), self.kind)

    def __getitem__(self, offset: Value | int) -> Value:
        value = Value(_emit().load((self + offset).code, align=_bytes(self.kind)))
        return Value(_convert(value, _INDEX)) if isinstance(self.kind, ir.IntType) else value

    def __setitem__(self, offset: Value | int, value: Value | float) -> None:
        _emit().store(_convert(value, self.kind), (self + offset).code, align=_bytes(self.kind))

    @property
    def lanes(self) -> int:
        """How many of the array's numbers fill a register."""
        return VECTOR_BYTES // _bytes(self.kind)

    def vectors(self, lanes: int | None = None) -> Pointer:
        """The same memory as an array of vectors, by default of a register each."""
        kind = ir.VectorType(self.kind, lanes or self.lanes)
        return Pointer(_emit().bitcast(self.code, kind.as_pointer()), kind)

    def variable(self, start: Value | float = 0) -> Pointer:
        """A register of this array's type, used as `variable[0]`, that lasts across a loop."""
        return _variable(self.kind, start)


def _variable(kind: ir.Type, start: Value | float) -> Pointer:
    with _emit().goto_entry_block():
        pointer = Pointer(_emit().alloca(kind), kind)
    pointer[0] = start
    return pointer


def counter(start: Value | int = 0) -> Pointer:
    """An integer variable, used as `counter[0]`."""
    return _variable(_INDEX, start)


def vector(values: Sequence[Value]) -> Value:
    result = ir.VectorType(values[0].code.type, len(values))(ir.Undefined)
    for lane, value in enumerate(values):
        result = _emit().insert_element(result, value.code, _INDEX(lane))
    return Value(result)


def select(condition: Value, yes: Traced, no: Traced) -> Traced:
    """One of two values or pointers, without a branch."""
    if isinstance(yes, Pointer):
        return Pointer(_emit().select(condition.code, yes.code, no.code), yes.kind)
    kind = (yes if isinstance(yes, Value) else no).code.type
    return Value(_emit().select(condition.code, _convert(yes, kind), _convert(no, kind)))


def dot(left: Sequence[Value], right: Sequence[Value]) -> Value:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


def loop(start: Value | int, stop: Value | int | None = None, step: int = 1) -> Iterator[Value]:
    """As `range`, at run time. The body is traced once, and must not break out."""
    limits = (0, start) if stop is None else (start, stop)
    first, last = (Value(_convert(limit, _INDEX)) for limit in limits)
    index = counter(first)
    header, body, end = (_emit().append_basic_block() for _ in range(3))
    _emit().branch(header)
    _emit().position_at_end(header)
    _emit().cbranch(((current := index[0]) < last).code, body, end)
    _emit().position_at_end(body)
    yield current
    index[0] = Value(_emit().add(current.code, _INDEX(step), flags=["nsw"]))
    _emit().branch(header).set_metadata("llvm.loop", _left_as_written(_emit().module))
    _emit().position_at_end(end)


def _left_as_written(module: ir.Module) -> ir.MDValue:
    """Trip counts are small, so LLVM's unrolling would only add code and compile time."""
    name = module.add_metadata([ir.MetaDataString(module, module.get_unique_name("loop"))])
    plain = module.add_metadata([ir.MetaDataString(module, "llvm.loop.disable_nonforced")])
    node = module.add_metadata([name, plain])
    node.operands = (node, plain)
    return node


@contextmanager
def when(condition: Value) -> Iterator[None]:
    with _emit().if_then(condition.code):
        yield


@contextmanager
def _emitting(builder: ir.IRBuilder) -> Iterator[None]:
    _builders.append(builder)
    try:
        yield
    finally:
        _builders.pop()


def subroutine(body: Callable[..., None]) -> Callable[..., None]:
    """Trace a function once per kernel and call it, where inlining it would cost compile time."""

    @wraps(body)
    def call(*arguments: Traced) -> None:
        given = [Value(_INDEX(a)) if isinstance(a, int) else a for a in arguments]
        kinds = [a.kind.as_pointer() if isinstance(a, Pointer) else a.code.type for a in given]
        module = _emit().module
        if (function := module.globals.get(body.__name__)) is None:
            function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), body.__name__)
            function.linkage = "internal"
            function.attributes.add("noinline")
            inside = [
                Pointer(code, a.kind) if isinstance(a, Pointer) else Value(code)
                for code, a in zip(function.args, given, strict=True)
            ]
            with _emitting(ir.IRBuilder(function.append_basic_block())):
                body(*inside)
                _emit().ret_void()
        _emit().call(function, [a.code for a in given])

    return call


def _stand_in(entry: Entry, kind: Kind) -> Traced:
    if is_tuple(kind):
        items = [_stand_in(entry, own) for own in kind[1:]]
        return items if kind[0] is tuple else kind[0](*items)
    if isinstance(kind, tuple):
        dtype, _, is_contiguous = kind
        if not is_contiguous:
            raise ValueError("A traced kernel takes only C-contiguous arrays.")
        return Pointer(entry.array(kind).data, element_type(dtype))
    return None if kind is None else Value(entry.number(kind))


def traced(body: Callable[..., None]) -> Callable[..., Kernel[..., None]]:
    """Make `body(*arrays, **options)` a family of kernels, called as `body(**options)(*arrays)`.

    Options are fixed at compile time.
    """

    @cache
    def variant(**options: Any) -> Kernel[..., None]:
        def build(kind: Kind) -> llvm.ModuleRef:
            entry = Entry()
            with _emitting(entry.builder):
                body(*_stand_in(entry, kind), **options)
            return machine.optimised(machine.linked([entry.finish()]))

        return _Variant(body, options, build)

    return variant


class _Variant(Kernel[..., None]):
    """Operators hold these, and solutions hold operators. So they are pickled, by their names."""

    def __init__(self, body: Callable, options: dict[str, Any], build: Callable) -> None:
        super().__init__(body.__name__, repr(sorted(options.items())), build)
        self._origin = body.__module__, body.__name__, options

    def __reduce__(self) -> tuple:
        return _find_variant, self._origin


def _find_variant(module: str, name: str, options: dict[str, Any]) -> Kernel[..., None]:
    return getattr(import_module(module), name)(**options)
