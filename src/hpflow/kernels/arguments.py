"""How a kernel's arguments reach machine code: as a row of 64-bit words.

A number is one word, and an array is the address of its NumPy object. Tuples are flattened. Their
nesting and the types of their items make up a `Kind`, and a kernel is compiled once for each.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir

# None, bool, int or float; (dtype, dimensions, is C-contiguous); or (class of a tuple, *items).
Kind: TypeAlias = Any

WORD = ir.IntType(64)
HEADER = 2  # words before the arguments: the kernel's address, and the length of the row
# The fields of NumPy's array object, which its binary interface fixes, in words.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + field for field in (0, 2, 3))


class Packed(NamedTuple):
    """Consecutive arguments as words, which may serve any number of calls."""

    number: int  # stands for `kinds`, which are slow to hash
    kinds: tuple[Kind, ...]
    words: bytes
    values: tuple  # the words point into them

    def __reduce__(self) -> tuple:
        """A copy has arrays of its own, at other addresses."""
        return pack, self.values


_formats: dict[Kind, tuple[int, struct.Struct]] = {}
_numbers = itertools.count()


def pack(*values: object) -> Packed:
    words: list[float] = []
    kind = _encode(values, words)
    number, layout = _formats.get(kind) or _formats.setdefault(kind, _new_format(kind))
    return Packed(number, kind[1:], layout.pack(*words), values)


def _encode(values: tuple, words: list[float]) -> Kind:
    """Append the words of some values, and return their kind."""
    kinds: list[Kind] = [type(values)]
    for value in values:
        if isinstance(value, np.ndarray):
            kinds.append((value.dtype, value.ndim, value.flags.c_contiguous))
            words.append(id(value))
        elif isinstance(value, tuple):
            kinds.append(_encode(value, words))
        elif value is None:
            kinds.append(None)
        else:
            kinds.append(number := _NUMBERS.get(type(value)) or _number_kind(value))
            words.append(number(value))
    return tuple(kinds)


_NUMBERS: dict[type, type] = {int: int, float: float, bool: bool, np.bool_: bool}


def _number_kind(value: object) -> type:
    if not isinstance(value, np.integer | np.floating):
        raise TypeError(f"A kernel takes arrays, numbers and tuples, and not {value!r:.60}.")
    return int if isinstance(value, np.integer) else float


def is_tuple(kind: Kind) -> bool:
    return isinstance(kind, tuple) and isinstance(kind[0], type)


def _new_format(kind: Kind) -> tuple[int, struct.Struct]:
    def letters(own: Kind) -> str:
        if is_tuple(own):
            return "".join(map(letters, own[1:]))
        if isinstance(own, tuple) and (own[0].kind not in "biuf" or not own[0].isnative):
            raise TypeError(f"A kernel cannot take an array of {own[0]}.")
        return "" if own is None else "d" if own is float else "q"

    return next(_numbers), struct.Struct(letters(kind))


class Array(NamedTuple):
    """An array as machine code sees it. Strides are in bytes."""

    data: ir.Value
    shape: list[ir.Value]
    strides: list[ir.Value]


class Entry:
    """A function `double entry(row)` under construction, which reads its arguments in order."""

    def __init__(self) -> None:
        self.module = ir.Module()
        prototype = ir.FunctionType(ir.DoubleType(), [WORD.as_pointer()])
        self._function = ir.Function(self.module, prototype, "entry")
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        self._places: Iterator[int] = iter(range(HEADER, 2**31))

    def number(self, kind: Kind) -> ir.Value:
        word = self._word(self._function.args[0], next(self._places))
        return self.builder.bitcast(word, ir.DoubleType()) if kind is float else word

    def array(self, kind: Kind) -> Array:
        dtype, dimensions, _ = kind
        fields = self._pointer(self.number(int))
        shape, strides = (self._pointer(self._word(fields, at)) for at in (_SHAPE, _STRIDES))
        return Array(
            self._pointer(self._word(fields, _DATA), element_type(dtype)),
            [self._word(shape, axis) for axis in range(dimensions)],
            [self._word(strides, axis) for axis in range(dimensions)],
        )

    def finish(self, result: ir.Value | None = None) -> str:
        self.builder.ret(ir.DoubleType()(0) if result is None else result)
        return str(self.module)

    def _word(self, words: ir.Value, place: int) -> ir.Value:
        return self.builder.load(self.builder.gep(words, [WORD(place)]))

    def _pointer(self, address: ir.Value, element: ir.Type = WORD) -> ir.Value:
        return self.builder.inttoptr(address, element.as_pointer())


def element_type(dtype: np.dtype) -> ir.Type:
    if dtype.kind == "f":
        return {4: ir.FloatType, 8: ir.DoubleType}[dtype.itemsize]()
    return ir.IntType(8 * dtype.itemsize)
