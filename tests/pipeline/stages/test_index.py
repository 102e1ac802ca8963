"""Indexes, their reliabilities, and the scale."""

import numpy as np
import polars as pl
import pytest
from curved import curved
from dense_reliability import expected_reliabilities
from genotyped import drop_genes, genotyped, write_genotypes
from progeny_test import progeny_test
from tiers import cases

import canonblup
from canonblup.stages.publish.indexes import derived_columns
from populations import in_order, population


@pytest.mark.parametrize("options", [{}, {"reduced": True}])
def test_index_weighs_the_exact_breeding_values(options):
    animals = population(3, ["maternal", "permanent", "repeated", "groups"], traits=3)
    reference = animals.dense()
    animals.model["index"] = {"weights": {reference.outputs[-1]: -0.5, "y2": 2}}
    table = in_order(animals.run(tolerance=1e-11, **options).breeding_values, reference.animals)
    values = reference.solve()[0]
    np.testing.assert_allclose(table["index"], 2 * values[:, 1] - 0.5 * values[:, -1], atol=1e-6)


@pytest.mark.parametrize("base", [False, True])
def test_index_is_on_the_base_of_the_published_values(base):
    animals = population(1, ["fixed_groups"])
    animals.model["index"] = {"weights": {"y1": 1.5, "y2": -3.0}}
    if base:
        animals.model["base"] = {"column": "born", "value": 2001}
    table = animals.run().breeding_values
    np.testing.assert_allclose(table["index"], 1.5 * table["y1"] - 3 * table["y2"], atol=1e-9)


def test_new_weights_are_not_served_from_the_store(tmp_path):
    animals = population(2)
    assert "index" not in animals.run(out=tmp_path).breeding_values.columns
    for weight in (1.0, 4.0):
        animals.model["index"] = {"weights": {"y1": weight}}
        animals.run(out=tmp_path, csv=True)
        table = pl.read_csv(tmp_path / "breeding_values.csv")
        np.testing.assert_allclose(table["index"], weight * table["y1"], rtol=1e-6)


def with_indexes(animals, count=2):
    """Adds indexes on all the reference's outputs, and returns their weights."""
    outputs = animals.dense().outputs
    weights = np.random.default_rng(0).normal(size=(count, len(outputs))) / animals.deviations()
    first, *others = ({"weights": dict(zip(outputs, row.tolist(), strict=True))} for row in weights)
    animals.model["index"] = first
    animals.model["indexes"] = {f"merit{k}": index for k, index in enumerate(others)}
    return ["index", *animals.model["indexes"]], weights


@cases(
    "features",
    [
        ["maternal", "genetic_curve", "permanent_curve", "gaps", "groups"],
        ["maternal_curve", "foster", "singular"],
        ["sire_model", "grandsire_effect", "grandsire_pedigree", "gaps"],
        ["genotypes", "maternal", "gaps"],
        ["genotypes", "metafounders", "genetic_curve"],
    ],
    quick=[0, 3],
    ids=" ".join,
)
def test_exact_reliabilities_of_indexes_equal_the_dense_reference(features, tmp_path):
    markers = 150 * ("genotypes" in features)
    animals = genotyped(tmp_path, 2, set(features) - {"genotypes"}, animals=40, markers=markers)
    names, weights = with_indexes(animals)
    table = in_order(animals.run(reliability="exact").breeding_values, animals.dense().animals)
    expected = expected_reliabilities(animals, weights)
    assert expected.max() > 0.1
    found = table.select(f"{name}_reliability" for name in names).to_numpy()
    np.testing.assert_allclose(found, expected, atol=1e-6)


@cases(
    "features",
    [
        ["gaps"],
        ["gaps", "maternal", "repeated", "permanent"],
        ["genetic_curve", "permanent_curve", "fixed_curve"],
        ["genotypes", "gaps"],
    ],
    quick=[0],
    ids=" ".join,
)
def test_approximate_reliabilities_of_indexes_are_near_the_exact_ones(features, tmp_path):
    animals = curved(3, set(features) - {"genotypes"})
    names, _ = with_indexes(animals)
    dairy, random = progeny_test(1, cows=100, bulls=15), np.random.default_rng(0)
    ids = pl.col("^animal|sire|dam$").replace(0, None).cast(pl.String)
    records = pl.concat([dairy["records"]] * (1 + 2 * ("pe" in animals.model["random"])))
    records = records.with_columns(
        ids,
        y1="milk",
        y2=pl.when(pl.Series(random.random(len(records)) < 0.6)).then("milk"),
        dim=random.integers(5, 306, len(records)),
        l0=random.uniform(0.5, 1.5, len(records)),
        l1=random.normal(size=len(records)),
        sex=pl.lit("F"),
    )
    animals.model["fixed"]["herd"] = {"columns": ["herd", "year"]}
    animals.pedigree, animals.records = dairy["pedigree"].with_columns(ids).to_dicts(), records
    if "genotypes" in features:
        drop_genes(animals, 1000, 1, share=0.3)
        write_genotypes(animals, tmp_path / "genotypes.bed")
    exact, approximate = (
        animals.run(reliability=way).breeding_values[[f"{n}_reliability" for n in names]].to_numpy()
        for way in ("exact", "approximate")
    )
    assert exact.mean() > 0.1
    assert np.abs(approximate - exact).mean(axis=0).max() < 0.03


@pytest.mark.parametrize("way", ["exact", "approximate"])
def test_an_index_of_one_trait_has_its_reliability_and_one_that_cancels_has_none(way):
    animals = population(2, ["gaps"])
    animals.model["genetic"]["covariance"] = [[0.1, 0.3], [0.3, 0.9]]
    animals.model["residual"]["covariance"] = [[1.0, 0.0], [0.0, 1.0]]
    animals.model["scale"] = {}
    animals.model["indexes"] = {
        "one": {"weights": {"y2": -7}},
        "no": {"weights": {"y1": 3, "y2": -1}},
    }
    table = animals.run(reliability=way).breeding_values
    assert table["y2_reliability"].max() > 0.1
    np.testing.assert_allclose(table["one_reliability"], table["y2_reliability"], atol=1e-6)
    assert table.select("no_reliability", "no_scaled").unique().rows() == [(0, 100)]


def test_the_scale_counts_genetic_standard_deviations_from_the_base():
    animals = population(3, ["maternal", "groups"])
    (_, merit), weights = with_indexes(animals)
    animals.model["scale"] = {"mean": 50, "sd": 10, "reverse": ["y2", merit]}
    animals.model["base"] = {"where": "born >= 2001"}
    reference, result = animals.dense(), animals.run(tolerance=1e-11)
    young = {row["animal"] for row in animals.pedigree if row["born"] >= 2001}
    values = reference.solve()[0]
    values -= values[[animal in young for animal in reference.animals]].mean(axis=0)
    weights = np.vstack([np.eye(values.shape[1]), weights])
    deviations = np.diag(weights @ animals.model["genetic"]["covariance"] @ weights.T) ** 0.5
    names, table = [*reference.outputs, "index", merit], result.breeding_values
    for name, column in zip(names, (values @ weights.T / deviations).T, strict=True):
        expected = 50 + (-10 if name in ("y2", merit) else 10) * column
        found = in_order(table, reference.animals)[f"{name}_scaled"]
        np.testing.assert_allclose(found, expected, atol=1e-5)

    assert result.summary["indexes"][merit]["genetic_sd"] == pytest.approx(deviations[-1])
    again = derived_columns(result.summary, {n: table[n].to_numpy() for n in reference.outputs})
    assert pl.DataFrame(again).equals(table.drop("animal", "inbreeding", *reference.outputs))


def test_sums_of_a_curve_are_scaled_and_its_coefficients_are_not():
    animals = curved(1, ["genetic_curve"], traits=1, kinds=["legendre"])
    animals.model["curve"]["legendre"]["sums"] = {"late": {"at": 280}}
    animals.model["scale"] = {"reverse": "y1_late"}
    result = animals.run()
    table, deviation = result.breeding_values, result.summary["genetic_sd"]["y1_late"]
    assert [name for name in table.columns if "scaled" in name] == ["y1_scaled", "y1_late_scaled"]
    np.testing.assert_allclose(table["y1_late_scaled"], 100 - 12 * table["y1_late"] / deviation)


def test_the_index_of_an_earlier_release_is_found_in_its_summary():
    values = {"milk": np.array([1.0, 2.0]), "fat": np.array([0.5, 0.0])}
    found = derived_columns({"index_weights": {"milk": 2, "fat": -2}}, values)
    assert {name: column.tolist() for name, column in found.items()} == {"index": [1.0, 4.0]}


ONE = {"weights": {"y1": 1.0}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"index": {"weights": {"y1_maternal": 1.0}}}, r"index\.weights.*y1_maternal"),
        ({"indexes": {"a": {"weights": {"y11": 1}}}}, r"indexes\.a\.weights.*Did you mean 'y1'"),
        ({"indexes": {"a": ONE, "b": {"weights": {"a": 1}}}}, "'a' is an index"),
        ({"indexes": {"a": {"weight": {"y1": 1}}}}, "Did you mean 'weights'"),
        ({"indexes": ONE}, r"indexes\.weights"),
        ({"indexes": {"y2": ONE}}, r"indexes\.y2: is the name of another output"),
        ({"indexes": {"inbreeding": ONE}}, "Rename the index"),
        ({"indexes": {"index": ONE}, "index": ONE}, "Rename the index"),
        ({"indexes": {"a": ONE, "a_reliability": ONE}}, r"indexes\.a_reliability"),
        ({"indexes": {"y1_scaled": ONE}, "scale": {}}, r"indexes\.y1_scaled"),
        ({"scale": {"sd": 0}}, r"scale\.sd"),
        ({"scale": {"reverse": ["Y2"]}}, r"scale\.reverse.*Did you mean 'y2'"),
    ],
)
def test_bad_keys_are_named(keys, message):
    animals = population(2)
    animals.model |= keys
    with pytest.raises(canonblup.InputError, match=message):
        animals.run()
