"""The products with packed calls, against the unpacked matrix."""

import os
import subprocess
import sys

import numpy as np
import pytest
from tiers import slow

from canonblup.solvers.genomic import products


@pytest.mark.parametrize(("kind", "within"), [(np.float64, 1e-10), (np.float32, 2e-3)])
@pytest.mark.parametrize(("samples", "columns"), [(1, 1), (37, 9), (11_003, 4)])
def test_both_products(kind, within, samples, columns):
    random = np.random.default_rng(0)
    c = random.integers(4, size=(128, samples), dtype=np.uint8)
    words = products.as_words(c[::4] | c[1::4] << 2 | c[2::4] << 4 | c[3::4] << 6)
    values = random.normal(size=(128, 4)).astype(kind)
    z = np.take_along_axis(values, c, 1).T.astype(float)
    g, v = (random.normal(size=(rows, columns)).astype(kind) for rows in (128, samples))
    np.testing.assert_allclose(products.times(words, values, g), z @ g, atol=within)
    np.testing.assert_allclose(products.transposed(words, values, v), z.T @ v, atol=within)


@slow
def test_on_a_processor_without_wide_vectors(tmp_path):
    """Numba's generic target has the architecture's first instruction set only."""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", f"{__file__}::test_both_products"]
    done = subprocess.run(
        command, env=os.environ | plain, capture_output=True, text=True, check=False
    )
    assert "6 passed" in done.stdout, done.stdout
