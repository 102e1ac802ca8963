"""However the equations are divided, they are the dense reference's."""

import numpy as np
import polars as pl
import pytest
from tiers import cases

import canonblup
from populations import FEATURES, population

TIGHT = 1e-11


@pytest.mark.parametrize("unrolled", [False, True], ids=["general", "unrolled"])
@cases(
    ("features", "options"),
    [
        (("gaps", "covariates", "weights"), {"chunk_rows": None, "workers": 1}),
        (("gaps", "repeated", "groups"), {"chunk_rows": 2, "workers": 2}),
        (("gaps", "selfing", "random"), {"chunk_rows": 9, "workers": 3, "reduced": True}),
        (("gaps", "maternal", "permanent"), {"chunk_rows": 25, "workers": 2, "method": "block"}),
    ],
    quick=[1, 2],
    ids=str,
)
def test_both_kinds_of_kernel(monkeypatch, unrolled, features, options):
    monkeypatch.setattr("canonblup.solvers.model.effects._UNROLLED_FROM", 0 if unrolled else np.inf)
    case = population(21, features, animals=60)
    assert case.error(case.run(tolerance=TIGHT, **options).breeding_values) < 1e-7


def test_many_small_files_are_read_in_bundles(monkeypatch):
    monkeypatch.setattr("canonblup.engine.reading._MOST_CHUNKS", 4)
    case = population(22, set(FEATURES) - {"fixed_groups", "singular"}, animals=80)
    result = case.run(tolerance=TIGHT, chunk_rows=12, trait_models="duplication")
    assert result.summary["engine"]["partitions"] < 7 < result.summary["chunks"]["written"]
    assert case.error(result.breeding_values) < 1e-7


def test_animals_without_records_get_partitions_of_their_own():
    case = population(23, ["gaps", "maternal"], animals=150)
    del case.records[6:]
    case.model["fixed"] = {}
    result = case.run(tolerance=TIGHT, chunk_rows=6)
    assert result.summary["engine"]["partitions"] > 1
    assert case.error(result.breeding_values) < 1e-7


@cases("chunk_rows", [None, 20], quick=[0])
@pytest.mark.parametrize("weights", [[], ["weights"]])
def test_a_random_herd_year_is_absorbed(chunk_rows, weights):
    case = population(24, ["gaps", "repeated", *weights], animals=90)
    case.model["fixed"] = {"region": {}}
    covariance = np.array(case.model["residual"]["covariance"]) / 4
    case.model["random"] = {"herd": {"covariance": covariance.tolist()}}
    for record in case.records:
        record["herd"] = min(record["herd"], 7) or None
    absorbed = case.run(tolerance=TIGHT, chunk_rows=chunk_rows)
    plain = case.run(tolerance=TIGHT, trait_models="blocks")
    assert case.error(absorbed.breeding_values) < 1e-7
    assert absorbed.effects.drop("estimate").equals(plain.effects.drop("estimate"))
    np.testing.assert_allclose(absorbed.effects["estimate"], plain.effects["estimate"], atol=1e-6)


@pytest.mark.parametrize("label", ["{year}\x1f{herd}", "{herd}_{year}", "{herd}{year}"])
def test_a_herd_stays_in_one_chunk_whatever_the_order_of_the_records(tmp_path, label):
    rows = pl.DataFrame({"year": range(2000, 2010)}).join(
        pl.DataFrame({"cow": range(200)}), how="cross"
    )
    rows = rows.with_columns(
        animal=pl.format("{}-{}", "year", "cow"),
        sire=pl.format("s{}", pl.col("cow") % 7),
        dam=pl.format("{}-{}", pl.col("year") - 1, "cow"),
        herd=pl.col("cow") // 5,
        y=(pl.col("cow") * pl.col("year")).sin(),
    )
    groups = [label.format(**row) for row in rows.iter_rows(named=True)]
    columns = ["year", "herd"] if "\x1f" in label else ["group"]
    model = {"traits": ["y"], "fixed": {"group": {"columns": columns}}}
    model |= {"genetic": {"covariance": 1}, "residual": {"covariance": 2}}
    records = rows.with_columns(group=pl.Series(groups))
    canonblup.run(model, pedigree=rows, records=records, chunk_rows=500, store=tmp_path)
    chunks = [pl.read_parquet(file) for file in tmp_path.glob("data/*-chunk-*")]
    assert len(chunks) >= 4
    assert all(chunk["c0"].n_unique() % 10 == 0 and chunk.height % 50 == 0 for chunk in chunks)
    herd_of = dict(zip(rows["y"], rows["herd"], strict=True))
    assert sum(len({herd_of[y] for y in chunk["y0"]}) for chunk in chunks) == 40


@pytest.mark.parametrize("features", [["gaps", "groups"], ["selfing"], ["maternal"]], ids=str)
def test_approximate_reliabilities_do_not_depend_on_the_partitions(features):
    """Half of the animals get a full sib, so that families lie across owners."""
    case = population(25, features, animals=120)
    for row in case.pedigree[::2]:
        case.pedigree.append(row | {"animal": f"sib of {row['animal']}"})
        case.records.append(
            case.records[len(case.records) % 97] | {"animal": f"sib of {row['animal']}"}
        )
    case.model["fixed"] = {"herd": {}}
    most = max(pl.DataFrame(case.records)["herd"].value_counts()["count"])
    one, many = (case.run(reliability="approximate", chunk_rows=rows) for rows in (None, most))
    assert many.summary["engine"]["partitions"] > 2
    found, expected = (of.breeding_values.select("^.*reliability$") for of in (many, one))
    np.testing.assert_allclose(found, expected, atol=1e-5)
