"""A kernel as Python calls it: compiled for each kind of arguments, and run without the GIL."""

import ctypes
import struct
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from llvmlite import binding as llvm

from hpflow.kernels import machine
from hpflow.kernels.arguments import HEADER, Kind, Packed, pack

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)


class Call(NamedTuple):
    """A call that is ready to be made, on any thread."""

    row: bytes
    entry: Callable[[bytes], float]
    arguments: tuple[Packed, ...]  # the row points into them

    def __call__(self) -> float:
        return self.entry(self.row)


class Kernel(Generic[Arguments, Result]):
    """`build` makes the module for a kind of arguments, and `returns` is the result's type.

    Arguments are arrays, numbers, None and tuples of these. No index is checked.
    """

    def __init__(
        self,
        name: str,
        variant: str,
        build: Callable[[Kind], llvm.ModuleRef],
        returns: Callable[[float], Result] | None = None,
    ) -> None:
        self._name, self._variant, self._build, self._returns = name, variant, build, returns
        self._loaded: dict[tuple[int, ...], tuple[bytes, Any]] = {}

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        result = self.later(*arguments, **_)()
        return self._returns and self._returns(result)  # type: ignore[return-value]

    def later(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Call:
        return self.on(pack(*arguments))

    def on(self, *parts: Packed) -> Call:
        """`later`, for arguments that are packed already."""
        key = tuple([part.number for part in parts])
        header, entry = self._loaded.get(key) or self._loaded.setdefault(key, self._load(parts))
        return Call(b"".join([header, *[part.words for part in parts]]), entry, parts)

    def _load(self, parts: tuple[Packed, ...]) -> tuple[bytes, Any]:
        kind = tuple, *(own for part in parts for own in part.kinds)
        address = machine.load(self._name, f"{self._variant}{kind}", lambda: self._build(kind))
        length = HEADER + sum(len(part.words) for part in parts) // 8
        return struct.pack("qq", address, length), _ENTRY(address)
