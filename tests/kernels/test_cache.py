"""The cache of compiled kernels, as one process after another meets it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hpflow

PROGRAM = """
import sys
import numpy as np
from hpflow.kernels.vectors import inner
print(inner(np.arange(4.0), np.arange(4.0)), "numba" in sys.modules)
"""


def start(**variables):
    chosen = ("HPFLOW_CACHE", "NUMBA_CACHE_DIR")
    environment = {name: text for name, text in os.environ.items() if name not in chosen}
    environment |= {name: str(path) for name, path in variables.items()}
    command = [sys.executable, "-B", "-c", PROGRAM]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def has_compiled(process):
    result, used_numba = process.communicate()[0].split()
    assert float(result) == 14
    return used_numba == "True"


def compiles(**variables):
    return has_compiled(start(**variables))


@pytest.fixture
def package(tmp_path):
    """A copy of hpflow, without kernels."""
    source, ignored = Path(hpflow.__file__).parent, shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "site" / "hpflow", ignore=ignored)


@pytest.mark.parametrize("variable", ["HPFLOW_CACHE", "NUMBA_CACHE_DIR"])
def test_only_the_first_run_compiles(tmp_path, variable):
    assert compiles(**{variable: tmp_path})
    assert len(list(tmp_path.glob("hpflow/*.kernel"))) == 1
    assert not compiles(**{variable: tmp_path})


def test_a_damaged_file_is_replaced(tmp_path):
    compiles(HPFLOW_CACHE=tmp_path)
    (path,) = tmp_path.glob("hpflow/*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:-100], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]):
        path.write_bytes(damaged)
        assert compiles(HPFLOW_CACHE=tmp_path)
    assert not compiles(HPFLOW_CACHE=tmp_path)


def test_kernels_of_other_sources_are_not_used(package):
    assert compiles(PYTHONPATH=package.parent)
    assert not compiles(PYTHONPATH=package.parent)
    with (package / "kernels" / "vectors.py").open("a") as source:
        source.write("# another release\n")
    assert compiles(PYTHONPATH=package.parent)


def test_the_users_cache_serves_if_the_package_cannot_be_written(package, tmp_path):
    (package / "kernels" / "__pycache__").write_text("a file, where the folder should be")
    variables = {"PYTHONPATH": package.parent, "XDG_CACHE_HOME": tmp_path / "home"}
    assert compiles(**variables)
    assert not compiles(**variables)
    assert list(tmp_path.glob("home/hpflow/*.kernel"))


def test_a_run_needs_no_cache(tmp_path):
    (tmp_path / "taken").touch()
    assert compiles(HPFLOW_CACHE=tmp_path / "taken")


def test_processes_may_fill_one_cache_at_once(tmp_path):
    processes = [start(HPFLOW_CACHE=tmp_path) for _ in range(3)]
    assert sum(map(has_compiled, processes)) >= 1
    assert len(list(tmp_path.glob("hpflow/*"))) == 1
    assert not compiles(HPFLOW_CACHE=tmp_path)
