"""The single step and metafounders, against H from its definition."""

import numpy as np
import pytest
from dense_likelihood import DenseLikelihood, estimates, inherited
from dense_reliability import expected_reliabilities, found_reliabilities
from genotyped import genotyped
from tiers import cases, slow

import canonblup

MODELS = [
    [],
    ["gaps", "weights", "trait_effects", "covariates", "selfing"],
    ["gaps", "maternal", "permanent", "repeated", "random", "groups"],
    ["gaps", "group_by", "singular"],
    ["gaps", "fixed_groups"],
    ["gaps", "maternal", "metafounders", "selfing"],
    ["genetic_curve", "permanent_curve", "fixed_curve", "classes", "groups", "gaps"],
    ["foster", "repeated"],
    ["grandsire_pedigree", "grandsire_effect", "groups"],
    ["no_pedigree", "gaps"],
]


@cases("features", MODELS, quick=[0, 6], ids=" ".join)
def test_breeding_values(features, tmp_path, monkeypatch):
    people = genotyped(tmp_path, 1, features)
    assert people.error(people.run().breeding_values) < 1e-3
    monkeypatch.setattr("canonblup.stages.ingest.genotypes.TILE_CALLS", 700)
    monkeypatch.setattr("canonblup.stages.prepare.tiles._ENOUGH", 0)
    assert people.error(people.run(tolerance=1e-11, chunk_rows=9).breeding_values) < 1e-6


@cases("features", [["gaps"], ["groups"], ["fixed_groups"], ["metafounders"]], quick=[3], ids=str)
@pytest.mark.parametrize(
    "keys",
    [
        {"frequencies": 0.5, "tune": True},
        {"frequencies": 0.5, "tune": False},
        {"frequencies": "observed", "tune": False, "polygenic": 0.3},
        {"polygenic": 1.0},
        {"polygenic": 0.0},
        {"min_call_rate": 0.3, "min_frequency": 0.0},
    ],
    ids=str,
)
def test_the_definition_of_g(keys, features, tmp_path):
    people = genotyped(tmp_path, 2, features, **keys)
    assert people.error(people.run().breeding_values) < 1e-3
    if keys.get("polygenic") == 0 and features == ["fixed_groups"]:
        return  # rounding allows no tight tolerance there
    result = people.run(tolerance=1e-11)
    assert people.error(result.breeding_values) < 1e-6
    if keys.get("tune") and features == ["gaps"]:
        assert result.summary["genotypes"]["tuning"]["a"] < 0


@cases("options", [{}, {"reduced": True}, {"method": "block"}], quick=[0], ids=str)
def test_metafounders_without_genotypes(options, tmp_path):
    for seed in range(3):
        people = genotyped(
            tmp_path, seed, ["metafounders", "selfing", "gaps", "maternal"], markers=0
        )
        assert people.error(people.run(chunk_rows=20, **options).breeding_values) < 1e-3


@slow
def test_spilled_tiles_give_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.stages.ingest.genotypes.TILE_CALLS", 1500)
    people = genotyped(tmp_path, 1, MODELS[2])
    kept = people.run(chunk_rows=20, workers=1, trait_models="blocks")
    monkeypatch.setattr("canonblup.stages.partition.require_memory", lambda *_, **__: 0)
    spilled = people.run(chunk_rows=20, workers=2, trait_models="blocks")
    assert spilled.summary["engine"]["spilled_bytes"] > 0
    assert spilled.breeding_values.equals(kept.breeding_values)
    assert people.error(kept.breeding_values) < 1e-3


@pytest.mark.parametrize("features", [MODELS[2], MODELS[4], MODELS[5]], ids=" ".join)
def test_exact_reliabilities(features, tmp_path):
    people = genotyped(tmp_path, 3, features, frequencies=0.5, tune=True)
    found = found_reliabilities(people, reliability="exact")
    np.testing.assert_allclose(found, expected_reliabilities(people), atol=1e-5)


@pytest.mark.parametrize(
    "features", [["gaps", "groups"], ["fixed_groups"], ["metafounders"]], ids=str
)
def test_reml_maximises_the_dense_likelihood(features, tmp_path):
    people, bare = inherited(2, features, 2, 70, lambda *given: genotyped(tmp_path, *given))
    estimation = canonblup.reml(bare, out=tmp_path / "fit", **people.frames())
    found, reference = estimates(estimation.summary), DenseLikelihood(people)
    assert estimation.summary["log_likelihood"] == pytest.approx(reference.at(found)[0], abs=1e-5)
    assert reference.at(found)[0] > reference.maximum(found)[0] - 1e-4
    people.model = estimation.model
    assert people.error(canonblup.run(tmp_path / "fit/model.toml").breeding_values) < 1e-3


@cases("features", [["gaps"], ["metafounders"]], quick=[0], ids=str)
def test_approximate_reliabilities_gain_from_the_genotypes(features, tmp_path):
    people = genotyped(tmp_path, 1, features, 1, 400, 60)
    found, expected = (
        found_reliabilities(people, reliability="approximate"),
        expected_reliabilities(people),
    )
    del people.model["genotypes"]
    people.genotypes = None
    without = found_reliabilities(people, reliability="approximate")
    assert abs(np.mean(found - expected)) < 0.03
    assert np.abs(found - expected).mean() < np.abs(without - expected).mean()
