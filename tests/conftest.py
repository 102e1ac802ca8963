import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Idle BLAS threads spin, and would take the core of the other test process.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# Thousands of small stores are written and removed, which is much quicker in memory.
RAM = "/dev/shm"
if "TMPDIR" not in os.environ and os.access(RAM, os.W_OK) and shutil.disk_usage(RAM).free > 4e9:
    os.environ["TMPDIR"] = tempfile.tempdir = RAM

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

pytest_plugins = ["s3_server"]

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_finish():
    """The loaded libraries hold no garbage, so the collector need not go through them again."""
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "cases").is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def cli():
    """Runs the command in a process of its own."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "canonblup", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    return run
