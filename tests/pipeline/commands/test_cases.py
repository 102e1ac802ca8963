"""Public data sets against direct solves of their full equations."""

import tomllib

import numpy as np
import polars as pl
import pytest
from tiers import cases

import canonblup
from populations import in_order

CASES = ["turkeys", "pigs", "holstein", "gryphons", "weighted", "four_traits", "merino", "groups"]
RUNS = [
    ({}, 1e-3),
    ({"tolerance": 1e-11}, 1e-6),
    ({"reduced": True}, 1e-3),
    ({"reduced": True, "tolerance": 1e-11, "chunk_rows": 500}, 1e-6),
    ({"method": "jacobi"}, 1e-3),
    ({"method": "block"}, 1e-3),
    ({"trait_models": "blocks"}, 1e-3),
    ({"trait_models": "duplication"}, 1e-3),
]


@cases("case", CASES, quick=[0, 3])
def test_case(shared, case, monkeypatch):
    folder = shared / "cases" / case
    if case == "merino":  # one case is enough for the unrolled kernels, which are slow to compile
        monkeypatch.setattr("canonblup.solvers.model.effects._UNROLLED_FROM", 0)
    expected = pl.read_csv(folder / "expected.csv", schema_overrides={"animal": pl.String})
    genetic = tomllib.loads((folder / "model.toml").read_text())["genetic"]["covariance"]
    outputs, deviations = expected.columns[1:-1], np.sqrt(np.diag(np.atleast_2d(genetic)))
    for options, allowed in RUNS:
        found = canonblup.run(folder / "model.toml", **options).breeding_values
        assert found.schema == expected.schema
        assert found.height == expected.height
        found = in_order(found, expected["animal"])
        error = np.abs(
            (found[outputs].to_numpy() - expected[outputs].to_numpy()) / deviations
        ).max()
        assert error < allowed, options
        np.testing.assert_allclose(found["inbreeding"], expected["inbreeding"], atol=1e-9)


@cases(("options", "allowed"), RUNS[:2], quick=[0])
@pytest.mark.parametrize("case", ["telomeres", "pines", "metafounders"])
def test_curves_and_genotypes(shared, case, options, allowed):
    folder = shared / "cases" / case
    expected = pl.read_csv(folder / "expected.csv", schema_overrides={"animal": pl.String})
    result = canonblup.run(folder / "model.toml", **options)
    found = in_order(result.breeding_values, expected["animal"])
    for name in expected.columns[1:-1]:
        error = (found[name] - expected[name]).abs().max()
        assert error < allowed * result.summary["genetic_sd"][name]
    np.testing.assert_allclose(found["inbreeding"], expected["inbreeding"], atol=1e-9)
