"""Machine code from an earlier release, or a damaged file of it, is never run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from tiers import slow

import canonblup.solvers

KERNEL = """
from canonblup.solvers.kernels.compiled import kernel
from canonblup.solvers.helper import factor

@kernel
def scaled(x):
    return factor() * x
"""
HELPER = (
    "from canonblup.solvers.kernels.compiled import inline\n@inline\ndef factor():\n    return {}\n"
)
CALL = """
from canonblup.solvers.kernels.compiled import announce_compilation
from canonblup.solvers.user import scaled
with announce_compilation(lambda: print("compiled")):
    print(scaled(5))
"""


@pytest.fixture
def package(tmp_path):
    solvers = tmp_path / "canonblup" / "solvers"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(canonblup.solvers.__file__).parent, solvers, ignore=ignored)
    (solvers.parent / "__init__.py").touch()
    (solvers / "user.py").write_text(KERNEL)
    (solvers / "helper.py").write_text(HELPER.format(2))
    return solvers


def call(package, before="", **variables):
    variables = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": os.devnull} | variables
    command = [sys.executable, "-B", "-c", before + CALL]
    done = subprocess.run(command, cwd=package.parents[1], env=variables, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().split()


@slow
def test_a_changed_helper_and_a_damaged_file_are_compiled_again(package):
    assert [call(package), call(package)] == [["compiled", "10"], ["10"]]
    (package / "helper.py").write_text(HELPER.format(3))
    assert call(package) == ["compiled", "15"]
    for ending in ("nbc", "nbi"):
        (file,) = package.rglob(f"*.{ending}")
        content = bytearray(file.read_bytes())
        content[len(content) // 8] ^= 1
        file.write_bytes(content)
        assert call(package) == ["compiled", "15"]
    assert call(package) == ["15"]


@slow
def test_kernels_run_where_no_cache_can_be_written(package, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert call(package, full, NUMBA_CACHE_DIR=str(tmp_path / "full")) == ["compiled", "10"]
    (package / "__pycache__").touch()  # root may write to a read-only folder, but not to this
    assert call(package) == ["compiled", "10"]
