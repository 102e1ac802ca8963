"""Models with many traits or coefficients, against the dense reference."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from dense_reliability import expected_reliabilities, found_reliabilities
from genotyped import genotyped
from tiers import cases, slow

from canonblup.solvers.kernels.levels import ByLevel
from canonblup.solvers.kernels.triangles import packed
from populations import Population, population

FEATURES = [
    ["gaps", "repeated", "permanent", "weights", "random", "trait_effects"],
    ["gaps", "maternal", "groups", "selfing"],
    ["gaps", "singular", "covariates", "confounded", "lacking"],
    [],
]
OPTIONS = [
    {"chunk_rows": 12},
    {"reduced": True},
    {"method": "block"},
    {"trait_models": "duplication"},
    {"trait_models": "blocks"},
]


def workload(folder, *arguments):
    command = [sys.executable, "-m", "benchmarks.workloads.routine", *map(str, arguments), folder]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    model = tomllib.loads((folder / "model.toml").read_text())
    pedigree, records = (
        pl.read_parquet(folder / model[t].pop("path")) for t in ("pedigree", "records")
    )
    pedigree = pedigree.with_columns(pl.col("sire", "dam").replace("0", None))
    return Population(model, pedigree.to_dicts(), records.to_dicts())


@pytest.mark.parametrize(
    "arguments", [("conformation", "--traits", 32, 80), ("lactations", 60)], ids=lambda of: of[0]
)
def test_small_versions_of_the_workloads(tmp_path, arguments):
    people = workload(tmp_path, *arguments)
    del people.records[400:]
    for record in people.records:  # so few cows would be alone on their test days
        record["test"] = record.get("test", 0) % 36
    assert people.error(people.run().breeding_values) < 1e-3


@cases("features", FEATURES, quick=[0])
@cases("options", OPTIONS, quick=[0])
def test_with_other_features(features, options):
    people = population(3, features, traits=15)
    assert people.error(people.run(**options).breeding_values) < 1e-3
    assert people.error(people.run(**options, tolerance=1e-11).breeding_values) < 1e-6


def test_common_and_rare_gaps_in_residual_classes():
    people = population(4, ["repeated"], traits=13, animals=80)
    residual = np.array(people.model["residual"]["covariance"])
    other = residual + np.diag(np.diag(residual))
    people.model["residual"] = {
        "by": "sex",
        "covariance": {"M": residual.tolist(), "F": other.tolist()},
    }
    for k, record in enumerate(people.records):
        record |= dict.fromkeys([f"y{k % 13 + 1}"] if k % 5 == 0 else ["y12", "y13"])
    assert people.error(people.run(tolerance=1e-11).breeding_values) < 1e-6


@slow
def test_kernels_for_the_models_own_shape(monkeypatch):
    monkeypatch.setattr("canonblup.solvers.model.effects._UNROLLED_FROM", 0)
    people = population(3, FEATURES[0], traits=15)
    assert people.error(people.run(chunk_rows=12, tolerance=1e-11).breeding_values) < 1e-6


def test_great_weights():
    people = population(5, ["gaps", "weights"], traits=14)
    for record in people.records[::7]:
        record["w"] = 1e5
    assert people.error(people.run().breeding_values) < 1e-3


def test_the_single_step(tmp_path):
    people = genotyped(tmp_path, 2, ["gaps"], traits=14, animals=40, markers=60)
    assert people.error(people.run(chunk_rows=16).breeding_values) < 1e-3


def test_spilling_gives_the_same_bits(monkeypatch):
    people = population(6, FEATURES[0], traits=14)
    held = people.run(chunk_rows=12)
    monkeypatch.setattr("canonblup.stages.partition.require_memory", lambda *_, **__: 0)
    spilled = people.run(chunk_rows=12)
    assert spilled.summary["engine"]["spilled_bytes"]
    assert spilled.breeding_values.equals(held.breeding_values)


@slow
def test_reliabilities(tmp_path):
    people = population(7, ["gaps", "random"], traits=14, animals=80)
    expected = expected_reliabilities(people)
    np.testing.assert_allclose(
        found_reliabilities(people, reliability="exact"), expected, atol=1e-6
    )
    assert np.abs(found_reliabilities(people, reliability="approximate") - expected).mean() < 0.03


@pytest.mark.parametrize("width", [13, 16, 31, 72])
def test_a_rounded_factor_is_symmetric_and_near_the_inverse(width):
    """The blocks are diagonal, ordinary, stiff in a few directions, and without one coordinate."""
    random = np.random.default_rng(width)
    root, few = random.normal(size=(width, width)), random.normal(size=(width, 3))
    lacking = np.arange(width) != 5
    blocks = [np.diag(random.uniform(1, 9, width)), root @ root.T / width + np.eye(width)]
    blocks += [blocks[1] + 1e3 * few @ few.T, blocks[1] * np.outer(lacking, lacking)]
    triangles = np.array([block[np.tril_indices(width)] for block in blocks], np.float32)
    assert triangles.shape[1] == packed(width)
    factor, columns = ByLevel(width, 0.0, triangles), []
    for unit in np.eye(width):
        factor.up(rows := np.tile(unit, (len(blocks), 1)))
        columns.append(rows)
    for block, inverse in zip(blocks, np.transpose(columns, (1, 0, 2)), strict=True):
        np.testing.assert_allclose(inverse, inverse.T, atol=1e-13)
        values = np.sort(np.linalg.eigvals(inverse @ block).real)[int(not block[5, 5]) :]
        assert 0.85 < values[0] <= values[-1] < 1.15
