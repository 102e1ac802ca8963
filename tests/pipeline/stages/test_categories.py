"""Categorical and censored traits, against the dense posterior mode and published answers."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from dense_liability import posterior_mode
from genotyped import drop_genes, write_genotypes
from progeny_test import MODEL, progeny_test
from scipy.stats import norm
from scored import scored
from tiers import cases, slow

import canonblup
from populations import covariance, in_order

PARTS = ["parents", "own", "progeny", "genomic", "base"]


def mode_of(people):
    return posterior_mode(people.model, people.pedigree, people.records, people.genotypes)


def error(people, result, mode):
    found = in_order(result.breeding_values, mode.animals).select(mode.outputs).to_numpy()
    apart = found - mode.values
    if people.model["pedigree"].get("group_variance") == "fixed":
        apart -= apart.mean(axis=0)
    return np.abs(apart / people.deviations()).max()


def assert_at_mode(people, **options):
    mode = mode_of(people)
    assert error(people, people.run(**options), mode) < 1e-3
    result = people.run(tolerance=1e-11, **options)
    assert error(people, result, mode) < 1e-6
    for trait, thresholds in mode.thresholds.items():
        np.testing.assert_allclose(result.summary["thresholds"][trait], thresholds, rtol=1e-6)
    return result, mode


@cases(
    ("kinds", "traits", "features"),
    [
        ([4, 3], 3, ["gaps", "maternal", "weights", "groups", "random"]),
        ([2, "censored"], 2, ["genetic_curve", "permanent_curve", "classes", "gaps"]),
        ([3], 1, []),
        (["censored", "censored"], 3, ["repeated", "permanent", "trait_effects"]),
        ([5], 2, ["fixed_groups", "gaps"]),
        ([3, 2], 2, ["foster", "singular"]),
        ([3, 2], 14, ["gaps"]),
    ],
    quick=[0, 1],
    ids=str,
)
def test_the_mode(kinds, traits, features):
    assert_at_mode(scored(1, features, kinds, traits), chunk_rows=32)


def test_weights_by_trait_and_genotypes(tmp_path):
    people = scored(2, ["gaps"], [3, "censored"])
    people.model["records"]["weight"] = {"y1": "w"}
    drop_genes(people, 100, 2)
    write_genotypes(people, tmp_path / "genotypes.bed")
    assert_at_mode(people)


@cases(("kinds", "features"), [([3], ["gaps"]), ([], ["fixed_groups"])], quick=[0], ids=str)
def test_a_grandsire_with_an_effect_of_his_own(kinds, features):
    people = scored(3, ["grandsire_effect", "repeated", *features], kinds)
    units = np.sqrt(np.diag(people.model["residual"]["covariance"]))[[0, 1, 0]]
    people.model["genetic"] |= {
        "maternal": ["y1"],
        "covariance": covariance(np.random.default_rng(0), units / 3),
    }
    assert "y1_maternal" in assert_at_mode(people, chunk_rows=40)[1].outputs


def test_more_than_two_liabilities():
    people = scored(4, [], [2, 3, 2], traits=3)
    with pytest.raises(canonblup.InputError, match="'y1', 'y2', 'y3'.* two such traits only"):
        people.run()
    residual = np.array(people.model["residual"]["covariance"])
    residual[2, :2] = residual[:2, 2] = 0.0
    people.model["residual"]["covariance"] = residual.tolist()
    assert_at_mode(people)


@pytest.mark.parametrize(
    ("case", "rounding"),
    [("mastitis", 0), ("rats", 0), ("calving_ease", 1e-4), ("calving_weight", 1e-4)],
)
def test_published_answers(shared, case, rounding):
    result = canonblup.run(shared / "cases" / case / "model.toml")
    expected = pl.read_csv(
        shared / "cases" / case / "expected.csv", schema_overrides={"animal": pl.String}
    )
    found = in_order(result.breeding_values, expected["animal"])
    for name, deviation in result.summary["genetic_sd"].items():
        np.testing.assert_allclose(found[name], expected[name], 0, 1e-3 * deviation + rounding)
    if case == "calving_ease":
        np.testing.assert_allclose(result.summary["thresholds"]["score"], [0, 0.6297], atol=2e-4)
        herds, sexes = (
            result.effects.filter(effect=e).sort("level")["estimate"] for e in ("herd", "sex")
        )
        assert (herds[1] - herds[0], sexes[0] - sexes[1]) == pytest.approx(
            (0.2774, -0.3590), abs=2e-4
        )


@slow
def test_calving(tmp_path):
    command = [sys.executable, "-m", "benchmarks.workloads.routine", "calving", "3000", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[3], check=True)
    path = tmp_path / "model.toml"
    tables = (pl.read_parquet(tmp_path / name) for name in ("pedigree", "records"))
    pedigree, records = (
        table.with_columns(pl.col(pl.String).replace("0", None)) for table in tables
    )
    mode = posterior_mode(tomllib.loads(path.read_text()), pedigree.to_dicts(), records.to_dicts())
    result = canonblup.run(path)
    found = in_order(result.breeding_values, mode.animals).select(mode.outputs).to_numpy()
    deviations = [result.summary["genetic_sd"][name] for name in mode.outputs]
    assert np.abs((found - mode.values) / deviations).max() < 1e-3


def test_what_follows_the_solve():
    people = scored(5, ["gaps", "weights", "random"], [4])
    result, mode = assert_at_mode(people, reliability="exact", details=True, chunk_rows=32)
    table = in_order(result.breeding_values, mode.animals)
    prior = np.outer(1 + mode.inbreeding, people.deviations() ** 2)
    expected = 1 - mode.error_variances(thresholds_free=True) / prior
    np.testing.assert_allclose(table["y1_reliability", "y2_reliability"], expected, atol=1e-6)

    details = result.details
    np.testing.assert_allclose(details.select(PARTS).sum_horizontal(), details["value"], atol=1e-9)
    assert details.filter(records=0, trait="y1")["deviation"].is_null().all()

    scores = [k for k, (_, trait) in enumerate(mode.observations) if trait == "y1"]
    below = norm.cdf(
        mode.thresholds["y1"],
        mode.fitted[scores, None],
        np.sqrt(np.diag(mode.residual)[scores, None]),
    )
    shares = result.summary["categories"]["y1"]
    np.testing.assert_allclose(shares["expected"], np.diff([0, *below.mean(axis=0), 1]), atol=1e-6)
    np.testing.assert_allclose(shares["observed"], 0.25, atol=0.02)
    fixed = result.effects.filter(pl.col("effect").is_in(["herd", "mean"]), trait="y1")["estimate"]
    np.testing.assert_allclose(
        np.sort(fixed), np.unique(mode.fitted_fixed[scores].round(8)), atol=1e-5
    )


@pytest.mark.parametrize("sire_model", [True, False])
def test_incidence_is_the_share_of_a_bull_s_offspring(sire_model, tmp_path):
    random, bulls, offspring = np.random.default_rng(0), 12, 2500
    sire, herd = np.arange(bulls * offspring) % bulls, random.integers(200, size=bulls * offspring)
    liability = np.linspace(-0.5, 0.5, bulls)[sire] + random.normal(0, 0.5, 200)[herd] - 1
    liability += random.normal(0, 1.3**0.5, len(sire))
    calves = pl.DataFrame({"animal": 100 + np.arange(len(sire)), "sire": sire + 1, "herd": herd})
    model = {
        "traits": ["ease"],
        "trait": {"ease": {"categories": [0, 1, 2]}},
        "pedigree": {"dam": ""},
        "records": {"animal": "sire" if sire_model else "animal"},
        "random": {"herd": {"covariance": 0.25}},
        "genetic": {"sire_model": sire_model, "covariance": 0.1 if sire_model else 0.4},
        "residual": {"covariance": 1.3 if sire_model else 1.0},
    }
    records = calves.with_columns(ease=np.digitize(liability, [0, 0.7]))
    pedigree = pl.DataFrame({"animal": range(1, bulls + 1), "sire": 0}) if sire_model else calves
    result = canonblup.run(model, pedigree=pedigree, records=records, out=tmp_path)
    found = in_order(result.breeding_values, [str(k + 1) for k in range(bulls)])["ease_incidence"]
    shares = np.bincount(sire, liability > 0) / offspring
    assert np.ptp(shares) > 0.2
    np.testing.assert_allclose(found, shares, atol=0.02)
    assert "Lower threshold" in (tmp_path / "report.html").read_text()


def scored_cows(cows, bulls):
    given = progeny_test(0, cows, bulls)
    given["records"] = given["records"].with_columns(
        milk=pl.Series(np.digitize(given["records"]["milk"], [5, 12, 20]))
    )
    given["model"] = MODEL | {
        "trait": {"milk": {"categories": [0, 1, 2, 3]}},
        "fixed": {"year": {}},
        "random": {"herd": {"covariance": 25.0}},
    }
    return given


def test_approximate_reliabilities_follow_the_curvature():
    given = scored_cows(200, 8)
    del given["cut"]
    exact, rough = (
        canonblup.run(**given, reliability=method).breeding_values["milk_reliability"]
        for method in ("exact", "approximate")
    )
    assert exact.max() - exact.min() > 0.4
    assert (exact - rough).abs().mean() < 0.015


def test_validate_compares_two_modes():
    given = scored_cows(300, 15)
    result, records = canonblup.validate(**given), given.pop("records")
    del given["cut"]
    for side, part in {"partial": records.filter(pl.col("year") < 2008), "whole": records}.items():
        both = result.animals.join(canonblup.run(**given, records=part).breeding_values, "animal")
        assert (both[f"milk_{side}"] - both["milk"]).std() < 1e-3 * 30**0.5
    slope = result.summary["statistics"]["milk"]["dispersion"]
    assert slope["lower"] < 1 < slope["upper"]
    assert result.sire_tests["standard_error"].is_not_null().all()


def test_reruns_spilling_and_resumption(tmp_path, monkeypatch):
    people, out = scored(6, ["gaps"], [3, 2]), {"out": tmp_path, "chunk_rows": 32}
    cold = people.run(chunk_rows=32)
    with pytest.raises(canonblup.NotConvergedError):
        people.run(**out, max_passes=8)
    resumed = people.run(**out)
    assert resumed.summary["start"] == "checkpoint"
    assert error(people, resumed, mode_of(people)) < 1e-3
    with monkeypatch.context() as patch:
        patch.setattr("canonblup.stages.partition.require_memory", lambda *_, **__: 0)
        assert people.run(chunk_rows=32).breeding_values.equals(cold.breeding_values)
    del people.records[:5]
    again = people.run(**out)
    assert again.summary["start"] == "last solutions"
    assert error(people, again, mode_of(people)) < 1e-3


def test_extreme_classes_are_set_aside_in_turn(tmp_path):
    """Without the herd of low scores, the pen has only high ones."""
    people = scored(7, [], [3, "censored"])
    people.model["fixed"] = {"herd": {}, "pen": {}}
    for k, record in enumerate(people.records[:9]):
        record |= {"herd": 7, "y1": "a"} if k < 4 else {}
        record |= {"pen": "odd", "y1": "a" if k < 4 else "c"} if 2 <= k < 6 else {}
        record |= {"herd": 8, "y2_open": 1, "y1": "b"} if k >= 6 else {"y2_open": 0}
    result = people.run(out=tmp_path)
    assert result.problems["row"].to_list() == list(range(1, 10))
    assert sum("no finite solution" in warning for warning in result.summary["warnings"]) == 3
    assert people.run(out=tmp_path, tolerance=1e-9).problems.equals(result.problems)
    for k, record in enumerate(people.records[:9]):
        record["y1" if k < 6 else "y2"] = None
    assert error(people, result, mode_of(people)) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y1": "z"}, "row 1: 'y1' is 'z'.*put it in its place in trait.y1.categories"),
        (
            {"y2": None, "y2_open": 1},
            "row 1: 'y2_open' is '1'. A censored record needs the value that 'y2'",
        ),
        ({"y2_open": 2}, "row 1: 'y2_open' is '2'.*Write 1 or true"),
        ({}, "no record has the category 'd'.*Remove it from the list"),
    ],
)
def test_faults_are_named(change, message):
    people = scored(0, [], [3, "censored"], animals=30)
    people.records[0] |= change
    people.model["trait"]["y1"]["categories"] += [] if change else ["d"]
    with pytest.raises(canonblup.InputError, match=f"(?s){message}"):
        people.run()
    assert len(canonblup.check(people.model, **people.frames()).errors) == 1


@cases(("within_herds", "kinds"), [(False, [2]), (True, [3, 2]), (False, [4])], quick=[0])
def test_a_covariate_that_separates_the_categories_is_named(within_herds, kinds):
    people = scored(8, [], kinds)
    people.model["fixed"] = {"herd": {}, "size": {"covariate": "size"}}
    for record in people.records:
        record["size"] = ord(record["y1"]) + record["size"] / 10 + 5 * within_herds * record["herd"]
    with pytest.raises(canonblup.InputError, match="fixed.size: 'size' separates .*'traits'"):
        people.run()
    people.model["fixed"]["size"]["traits"] = ["y2"]
    assert error(people, people.run(), mode_of(people)) < 1e-3


def test_numbers_are_categories_however_they_are_written():
    people = scored(0, [], [2], traits=1, animals=30)
    expected = people.run().breeding_values
    people.model["trait"]["y1"]["categories"] = [0, 1]
    for record in people.records:
        record["y1"] = {"a": "0.0", "b": "01"}[record["y1"]]
    assert people.run().breeding_values.equals(expected)


def test_options_that_need_one_linear_scale_are_refused():
    with pytest.raises(canonblup.InputError, match="--reduced cannot be used with categorical"):
        scored(0, [], [2]).run(reduced=True)
