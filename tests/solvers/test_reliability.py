"""Exact reliabilities against the dense reference, and what holds for both methods."""

import json

import numpy as np
import polars as pl
import pytest
from dense_reliability import expected_reliabilities, found_reliabilities
from tiers import cases, slow

import canonblup
from populations import FEATURES, population

METHODS = ("exact", "approximate")
EVERYTHING = [feature for feature in FEATURES if feature != "fixed_groups"]


@pytest.mark.parametrize(
    "features",
    [
        *([feature] for feature in FEATURES),
        ["repeated", "permanent", "weights", "gaps"],
        ["maternal", "singular", "selfing"],
        ["fixed_groups", "maternal", "confounded"],
        EVERYTHING,
    ],
    ids=lambda features: "+".join(features[:4]),
)
def test_exact_equals_the_dense_reference(features):
    animals = population(2, features, traits=3, animals=50)
    expected = expected_reliabilities(animals)
    assert expected.max() > 0.1
    found = found_reliabilities(animals, reliability="exact")
    np.testing.assert_allclose(found, expected, atol=1e-9)


@cases("reliability", METHODS, quick=[METHODS.index("approximate")])
@pytest.mark.parametrize(
    "options",
    [
        {"reduced": True},
        {"method": "block", "workers": 1},
        {"trait_models": "blocks"},
        {"trait_models": "duplication"},
        {"chunk_rows": 40, "workers": 3},
    ],
    ids=str,
)
def test_the_way_of_solving_changes_nothing(reliability, options):
    features = ["gaps", "trait_effects", "repeated", "weights", "random", "permanent", "maternal"]
    animals = population(5, features, animals=48)
    plain = found_reliabilities(animals, reliability=reliability)
    assert plain.max() > 0.1
    found = found_reliabilities(animals, reliability=reliability, **options)
    np.testing.assert_allclose(found, plain, atol=1e-5)


@pytest.mark.parametrize("reliability", METHODS)
def test_outputs_and_summary(reliability, tmp_path):
    animals = population(1, ["maternal"])
    plain = animals.run()
    animals.run(reliability=reliability, out=tmp_path)
    table = pl.read_parquet(tmp_path / "breeding_values.parquet")
    added = [f"{name}_reliability" for name in animals.dense().outputs]
    assert table.columns == plain.breeding_values.columns + added
    assert table.drop(added).equals(plain.breeding_values)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["passes"] == plain.summary["passes"]
    assert "reliability" in summary["seconds"]
    assert "reliability" not in plain.summary["seconds"]


@pytest.mark.parametrize("reliability", METHODS)
def test_a_base_changes_nothing(reliability):
    animals = population(1)
    plain = found_reliabilities(animals, reliability=reliability)
    animals.model["base"] = {"column": "born", "value": 2002}
    np.testing.assert_array_equal(found_reliabilities(animals, reliability=reliability), plain)


@pytest.mark.parametrize("reliability", METHODS)
@pytest.mark.parametrize("variance", [0.0, 1.0])
def test_no_genetic_variance_gives_zero(reliability, variance):
    animals = population(1)
    animals.model["genetic"]["covariance"] = [[variance, 0.0], [0.0, 0.0]]
    animals.model["residual"]["covariance"] = [[1.0, 0.5], [0.5, 1.0]]
    found = found_reliabilities(animals, reliability=reliability)
    assert not found[:, 1].any()
    assert np.isfinite(found).all()
    assert found[:, 0].any() == bool(variance)


@pytest.mark.parametrize("reliability", METHODS)
@pytest.mark.parametrize("features", [[], ["selfing"]], ids=str)
def test_imputed_values_are_not_information(reliability, features):
    """Without a covariance, an unobserved trait has nothing, however inbred the animals are."""
    animals = population(4, features)
    animals.model["genetic"]["covariance"] = [[1.0, 0.0], [0.0, 2.0]]
    animals.model["residual"]["covariance"] = [[1.0, 0.7], [0.7, 1.0]]
    for record in animals.records:
        record["y2"] = None
    found = found_reliabilities(animals, reliability=reliability)
    assert found[:, 0].max() > 0.2
    assert found[:, 1].max() < 1e-4


@pytest.mark.parametrize("reliability", METHODS)
def test_a_record_alone_in_its_group_says_nothing(reliability):
    animals = population(1)
    animals.model["fixed"] = {"herd": {}}
    for herd, record in enumerate(animals.records):
        record["herd"] = herd
    assert found_reliabilities(animals, reliability=reliability).max() < 1e-4


@pytest.mark.parametrize("reliability", METHODS)
def test_a_fixed_group_without_records_is_an_unknown_parent(reliability):
    animals = population(2, ["fixed_groups"], animals=50)
    before = animals.run(reliability=reliability).breeding_values
    animals.model["pedigree"]["groups"].append("new")
    animals.pedigree.append({"animal": "calf", "sire": "a48", "dam": "new", "born": 2003})
    after = animals.run(reliability=reliability).breeding_values
    assert before["y1_reliability"].mean() > 0.2
    np.testing.assert_allclose(after["y1_reliability"][:-1], before["y1_reliability"], atol=1e-5)
    of_sire = before.filter(animal="a48").select("y1_reliability", "inbreeding").row(0)
    assert after["y1_reliability"][-1] == pytest.approx(of_sire[0] * (1 + of_sire[1]) / 4, abs=0.02)


@slow
def test_exact_refuses_what_will_not_fit_and_the_approximation_fits(cli, tmp_path):
    model = population(1, traits=6, animals=900).write(tmp_path)
    arguments = "run", model, "--out", tmp_path / "out", "--memory", "4MB", "--reliability"
    refused = cli(*arguments, "exact")
    assert refused.returncode == 2
    message = " ".join(refused.stderr.split())
    assert "--reliability approximate" in message
    assert "budget is 4.0 MB" in message
    assert "Traceback" not in message
    assert not (tmp_path / "out" / "summary.json").exists()
    assert canonblup.run(model, memory="4MB", reliability="approximate").summary["converged"]
