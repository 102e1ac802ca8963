"""The validation on bulls: each test finds the fault that it is meant for, and none otherwise."""

import numpy as np
import polars as pl
import pytest
from progeny_test import MODEL, progeny_test
from tiers import cases

import canonblup

IDEALS = {
    "slope_on_partial": 1,
    "slope_on_parent_average": 1,
    "dyd_trend": 0,
    "mendelian_variance_trend": 0,
}
MANY_BULLS = {"cows": 5000, "bulls": 200}
WITHOUT_YEARS = MODEL | {"fixed": {"herd": {}}}
TOO_HERITABLE = MODEL | {"genetic": {"covariance": 80.0}, "residual": {"covariance": 20.0}}


def sides(result):
    """By test: 1 or -1 if its whole interval is above or below the ideal."""
    found = result.summary["sire_tests"]["milk"]
    return {
        test: int(found[test]["lower"] > ideal) - int(found[test]["upper"] < ideal)
        for test, ideal in IDEALS.items()
    }


def test_the_bulls_figures_follow_from_two_runs(tmp_path):
    given = progeny_test(1, cows=300, bulls=15)
    result = canonblup.validate(**given, out=tmp_path, tolerance=1e-10)
    cut, pedigree, records = given.pop("cut"), given["pedigree"], given["records"]
    assert cut == "year=2008"
    early = canonblup.run(**given | {"records": records.filter(pl.col("year") < 2008)})
    whole = canonblup.run(**given, details=True)

    first = pedigree.join(records, "animal").group_by("sire").agg(pl.col("year").min())
    bulls = result.sires
    assert set(bulls["animal"]) == set(first.filter(pl.col("year") >= 2008)["sire"].cast(str))
    base = records.filter(pl.col("year") < 2008)["animal"].to_numpy() - 1
    partial, later = (of.breeding_values["milk"].to_numpy() for of in (early, whole))
    partial, later = partial - partial[base].mean(), later - later[base].mean()
    at = bulls["animal"].cast(int).to_numpy() - 1
    parents = partial[pedigree.select("sire", "dam").to_numpy()[at] - 1].mean(axis=1)
    for name, expected in (
        ("partial", partial[at]),
        ("whole", later[at]),
        ("parent_average", parents),
    ):
        np.testing.assert_allclose(bulls[f"milk_{name}"], expected, atol=0.01)
    own = bulls.join(whole.sires, "animal")
    odds = own["weight"] * 30 / 70
    np.testing.assert_allclose(own["milk_reliability"], odds / (1 + odds), atol=1e-6)
    # Deregression undoes the shrinking of what the daughters added.
    added = (own["milk_deregressed"] - own["milk_partial"]) * own["milk_reliability"]
    assert np.corrcoef(added, own["milk_whole"] - own["milk_partial"])[0, 1] > 0.9
    assert np.corrcoef(own["milk_deregressed"], own["dyd"])[0, 1] > 0.95
    slope = np.polyfit(
        own["milk_partial"], own["milk_deregressed"], 1, w=own["milk_reliability"] ** 0.5
    )
    assert result.sire_tests.row(0, named=True)["estimate"] == pytest.approx(slope[0])
    assert pl.read_parquet(tmp_path / "sire_tests.parquet")["statistic"].to_list() == [*IDEALS]
    assert "no pass of its validation" in (tmp_path / "report.html").read_text()


@cases(
    ("faults", "model", "test", "side"),
    [
        ({"progress": 1.0}, WITHOUT_YEARS, "dyd_trend", 1),
        ({"growth": 0.06}, MODEL, "mendelian_variance_trend", 1),
        ({"favour": 0.05} | MANY_BULLS, MODEL, "slope_on_parent_average", -1),
        (MANY_BULLS, TOO_HERITABLE, "slope_on_partial", -1),
    ],
    quick=[0, 1, 2],
    ids=["time", "variance", "favour", "heritability"],
)
def test_a_fault_is_found(faults, model, test, side):
    assert sides(canonblup.validate(**progeny_test(0, **faults) | {"model": model}))[test] == side


def test_a_right_model_is_not_faulted():
    assert not any(sides(canonblup.validate(**progeny_test(0))).values())


@pytest.mark.statistical
def test_about_one_interval_in_twenty_misses_in_a_right_model():
    found = [sides(canonblup.validate(**progeny_test(seed))) for seed in range(60)]
    misses = {test: np.mean([of[test] != 0 for of in found]) for test in IDEALS}
    assert max(misses.values()) < 0.14, misses


def test_what_cannot_be_tested_says_so():
    given = progeny_test(2, cows=100, bulls=1)
    given["pedigree"] = given["pedigree"].drop("born")
    notes = canonblup.validate(**given).sire_tests["note"]
    assert notes.str.contains("Fewer than 3 bulls").to_list() == [True, True, False, False]
    assert notes[2:].str.contains("need birth years").all()


def test_a_sire_model_with_grandsires_in_the_pedigree():
    given = progeny_test(3, cows=500)
    pedigree, sires = given["pedigree"], given["pedigree"].select(dam="animal", mgs="sire")
    bulls = pedigree.join(given["records"], "animal", "anti").join(sires, "dam", "left")
    model = MODEL | {
        "pedigree": {"maternal_grandsire": "mgs"},
        "records": {"animal": "sire"},
        "genetic": {"sire_model": True, "covariance": 7.5},
        "residual": {"covariance": 92.5},
    }
    records = given["records"].join(pedigree, "animal").filter(pl.col("sire") > 0)
    result = canonblup.validate(
        model, cut=given["cut"], pedigree=bulls.drop("dam"), records=records
    )
    assert result.sires["animal"].equals(result.animals["animal"])
    np.testing.assert_allclose(
        result.sires["milk_parent_average"], result.sires["milk_partial"], atol=0.01
    )
    tests = result.summary["sire_tests"]["milk"]
    assert tests["slope_on_partial"]["lower"] < 1 < tests["slope_on_partial"]["upper"]
    assert "In a sire model" in tests["dyd_trend"]["note"]
