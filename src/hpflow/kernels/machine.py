"""From LLVM's code to an address that can be called, by way of a cache on disk.

What is cached is an object file that needs nothing but BLAS. Loading one takes a millisecond, and
spares a run the most of a second that importing Numba and reading its own cache would take.
"""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import llvmlite
from llvmlite import binding as llvm

from hpflow import progress

BLAS_PREFIX = "hpflow_"
_ROUTINES = {"blas": ("dgemm", "dgemv", "dsyrk", "dtrsm"), "lapack": ("dgetrf", "dpotrf")}
_SEAL = hashlib.sha256().digest_size
_lock = threading.RLock()


def load(name: str, variant: str, build: Callable[[], llvm.ModuleRef]) -> int:
    """The address of a kernel's entry. `build` makes its module, unless the cache holds it."""
    host = variant, *_processor(), llvmlite.__version__, sys.implementation.cache_tag, sys.platform
    symbol = f"{name}_{hashlib.sha256(repr(host).encode()).hexdigest()[:20]}"
    with _lock:
        if not _engine().get_function_address(symbol):
            if (code := _read(symbol)) is None:
                _announce()
                _find_blas()  # Numba links what it translates
                _write(symbol, code := _object_code(build(), symbol))
            if BLAS_PREFIX.encode() in code:
                _find_blas()
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
        return _engine().get_function_address(symbol)


def linked(texts: Sequence[str]) -> llvm.ModuleRef:
    """One module, in which only the entry can be seen from outside."""
    module, *others = (_parsed(text) for text in texts)
    for other in others:
        module.link_in(other)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != "entry":
            value.linkage = "internal"
    return module


def optimised(module: llvm.ModuleRef) -> llvm.ModuleRef:
    """For code that has its vectors already."""
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(_compiler(), options)
    passes.getModulePassManager().run(module, passes)
    return module


def _parsed(text: str) -> llvm.ModuleRef:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = llvm.get_process_triple(), str(_compiler().target_data)
    return module


def _object_code(module: llvm.ModuleRef, symbol: str) -> bytes:
    module.get_function("entry").name = symbol
    module.verify()
    return _compiler().emit_object(module)


@cache
def _announce() -> None:
    progress.note("Compiling kernels for this machine. Later runs reuse them.")


# The machine


@cache
def _processor() -> tuple[str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on every system
        features = ""
    return llvm.get_host_cpu_name(), features


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(*_processor(), 3, relocation, "jitdefault", jit=True)


_compiler = cache(_target_machine)


@cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(_parsed(""), _target_machine())


@cache
def _find_blas() -> None:
    """Give SciPy's routines the names by which kernels call them."""
    text, thing = ctypes.c_char_p, ctypes.py_object
    label = ctypes.PYFUNCTYPE(text, thing)(("PyCapsule_GetName", ctypes.pythonapi))
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, thing, text)
    address = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))
    for library, names in _ROUTINES.items():
        capsules = import_module(f"scipy.linalg.cython_{library}").__pyx_capi__
        for name in names:
            llvm.add_symbol(BLAS_PREFIX + name, address(capsules[name], label(capsules[name])))


# The cache


def _folders() -> list[Path]:
    """Where kernels are looked for. They are written to the first that allows it."""
    if chosen := os.environ.get("HPFLOW_CACHE") or os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "hpflow")]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return [Path(__file__).with_name("__pycache__"), Path(os.path.expanduser(home), "hpflow")]


@cache
def _sources_digest() -> bytes:
    folder = Path(__file__).parent
    paths = sorted([*folder.glob("*.py"), *folder.with_name("reference").glob("*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _seal(code: bytes) -> bytes:
    """Tells a whole file of today's sources from one that is stale or damaged."""
    return hashlib.sha256(_sources_digest() + code).digest()


def _read(symbol: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{symbol}.kernel").read_bytes()
            if content[:_SEAL] == _seal(code := content[_SEAL:]):
                return code
    return None


def _write(symbol: str, code: bytes) -> None:
    for folder in _folders():
        draft = folder / f"{symbol}.{os.urandom(6).hex()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_seal(code) + code)
            draft.replace(folder / f"{symbol}.kernel")
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()
