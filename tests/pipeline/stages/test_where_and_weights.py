"""The condition on records, and weights by trait."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from curved import curved
from dense_likelihood import DenseLikelihood, estimates
from dense_reliability import expected_reliabilities, found_reliabilities
from herds import in_herds
from tiers import slow

import canonblup
from canonblup import InputError
from populations import population

CONDITIONS = {
    "age >= 190 AND pen = 'p1'": lambda r: r["age"] and r["age"] >= 190 and r["pen"] == "p1",
    "season IN (1, 5) OR NOT (size BETWEEN 2 AND 3.5)": lambda r: (
        r["season"] == 1 or not 2 <= r["size"] <= 3.5
    ),
    "code = '007' OR pen IS NULL": lambda r: r["code"] == "007" or r["pen"] is None,
    "tested >= '2020-03-01'": lambda r: r["tested"] >= date(2020, 3, 1),
    "tested < DATE '2020-07-01' AND size > 2": lambda r: r["tested"].month < 7 and r["size"] > 2,
    "EXTRACT(month FROM tested) > 3 AND pure": lambda r: r["tested"].month > 3 and r["pure"],
    "size * 70 > age": lambda r: r["age"] and r["size"] * 70 > r["age"],
    "pure = TRUE AND animal LIKE 'a%'": lambda r: r["pure"],
}


@pytest.fixture
def herd():
    herd = population(2, ["gaps", "repeated", "lacking"], animals=60)
    herd.model["fixed"] = {"sex": {}}
    for k, record in enumerate(herd.records):
        record |= {
            "code": ["007", "7", "x"][k % 3],
            "tested": date(2020, k % 12 + 1, 13),
            "pure": k % 4 > 0,
        }
    return herd


@pytest.mark.parametrize("where", CONDITIONS)
def test_a_condition_keeps_the_same_rows_in_any_format(where, herd, tmp_path):
    kept = herd.copy()
    kept.records = [record for record in herd.records if CONDITIONS[where](record)]
    assert 5 < len(kept.records) < len(herd.records)
    herd.model["records"] |= {"where": where, "date_format": "%d/%m/%Y"}
    herd.frames()["records"].write_csv(tmp_path / "r.csv", date_format="%d/%m/%Y")
    for records in (herd.frames()["records"], tmp_path / "r.csv"):
        result = canonblup.run(herd.model, pedigree=herd.frames()["pedigree"], records=records)
        assert kept.error(result.breeding_values) < 1e-3
        assert result.summary["records_excluded"] == len(herd.records) - len(kept.records)


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("age >", "records.where: is no SQL condition"),
        ("age + 1", "records.where: must be true or false"),
        ("age > AVG(age)", "records.where: compares a row with others"),
        ("agee > 1", "there is no column 'agee'"),
        ("code > 5", "row 3: 'code' is 'x', but records.where takes it for a number"),
        ("age < 0", "records.where holds for none"),
    ],
)
def test_faults_of_a_condition(where, words, herd):
    herd.model["records"]["where"] = where
    with pytest.raises(InputError, match=words):
        herd.run()


def test_a_changed_condition_reaches_a_rerun(herd, tmp_path):
    herd.run(store=tmp_path)
    herd.model["records"]["where"] = "pure"
    result = herd.run(store=tmp_path)
    herd.records = [record for record in herd.records if record["pure"]]
    assert herd.error(result.breeding_values) < 1e-3


def by_trait(people):
    """The last of three traits has no weight. A gap needs none."""
    random = np.random.default_rng(0)
    people.model["records"]["weight"] = {"y1": "w", "y2": "w2"}
    for record in people.records:
        record["w2"] = None if record["y2"] is None else float(random.uniform(0.2, 9))
    return people


@pytest.mark.parametrize(
    "options", [{}, {"reduced": True}, {"method": "block"}, {"chunk_rows": 15}], ids=str
)
def test_weights_by_trait_give_the_dense_solution(options):
    people = by_trait(
        curved(1, ["gaps", "repeated", "permanent", "maternal", "random", "classes"], 3)
    )
    assert people.error(people.run(tolerance=1e-11, **options).breeding_values) < 1e-7


def test_their_reliabilities():
    people = by_trait(population(1, ["gaps", "repeated", "permanent"], traits=3))
    found = found_reliabilities(people, reliability="exact")
    np.testing.assert_allclose(found, expected_reliabilities(people), atol=1e-9)
    many = by_trait(in_herds(2, ["gaps"], traits=2))
    exact, approximate = (
        many.run(reliability=way).breeding_values.select(pl.selectors.ends_with("_reliability"))
        for way in ("exact", "approximate")
    )
    assert np.abs(approximate.to_numpy() - exact.to_numpy()).mean(axis=0).max() < 0.015


@slow
def test_reml_maximises_their_dense_likelihood():
    people = by_trait(population(3, ["gaps", "repeated"], animals=60))
    reference, random = people.dense(), np.random.default_rng(0)
    drawn = np.linalg.cholesky(reference.v) @ random.normal(size=len(reference.y))
    for (record, trait), value in zip(reference.observations, drawn, strict=True):
        record[trait] = float(value)
    exact, sampled = (
        canonblup.reml(people.model, **people.frames(), method=how).summary
        for how in ("ai", "monte-carlo")
    )
    likelihood, found = DenseLikelihood(people), estimates(exact)
    assert exact["log_likelihood"] == pytest.approx(likelihood.at(found)[0], abs=1e-5)
    assert likelihood.at(found)[0] > likelihood.maximum(found)[0] - 1e-4
    assert likelihood.at(estimates(sampled))[0] > likelihood.at(found)[0] - 0.5


def test_faults_of_weights_by_trait():
    people = by_trait(population(1))
    with pytest.raises(InputError, match="--method jacobi cannot be used with weights by trait"):
        people.run(method="jacobi")
    people.records[1]["w2"] = 0.0
    with pytest.raises(InputError, match="row 2: the weight 'w2' is 0"):
        people.run()
    people.model["records"]["weight"] = {"y3": "w"}
    with pytest.raises(InputError, match="records.weight: 'y3' is not in 'traits'"):
        people.run()
