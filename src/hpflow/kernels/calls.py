"""A kernel as Python calls it: compiled for each kind of arguments, and run without the GIL."""

import ctypes
from collections.abc import Callable
from struct import Struct
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from llvmlite import binding as llvm

from hpflow.kernels import machine
from hpflow.kernels.arguments import HEADER, Kind, encode, row_format

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)


class Call(NamedTuple):
    """A call that is ready to be made, on any thread."""

    row: bytes
    entry: Callable[[bytes], float]
    arguments: tuple  # the row points into them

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
        self._loaded: dict[Kind, tuple[int, Struct, Any]] = {}

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        result = self.later(*arguments, **_)()
        return self._returns and self._returns(result)  # type: ignore[return-value]

    def later(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Call:
        words: list[float] = []
        kind = encode(arguments, words)
        address, layout, entry = self._loaded.get(kind) or self._load(kind)
        return Call(layout.pack(address, HEADER + len(words), *words), entry, arguments)

    def _load(self, kind: Kind) -> tuple[int, Struct, Any]:
        address = machine.load(self._name, f"{self._variant}{kind}", lambda: self._build(kind))
        return self._loaded.setdefault(kind, (address, row_format(kind), _ENTRY(address)))
