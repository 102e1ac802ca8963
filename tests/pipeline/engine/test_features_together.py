"""One model with categories, censoring, unequal variances, external proofs, imputation and weighted
markers gives the same tables on threads, spilled and on a cluster."""

import genotype_files
import numpy as np
import polars as pl
import pytest
from clusters import Cluster, load_package
from genotyped import link_genes, marker_list
from scored import scored
from tiers import slow
from triggers import at_line

import canonblup

OPTIONS = {"chunk_rows": 64, "details": True, "reliability": "approximate"}
TABLES = ("breeding_values", "effects", "markers", "details", "sires", "heterogeneity")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    people = scored(1, ["gaps", "maternal", "groups"], [3, "censored"], traits=3, animals=160)
    places, markers = link_genes(people, 240), marker_list(240)
    names, counts = list(people.genotypes), np.array(list(people.genotypes.values()))
    genotype_files.write(folder / "dense.bed", names[:120], markers, counts[:120], places)
    genotype_files.write(
        folder / "thin.bed", names[120:], markers[::2], counts[120:, ::2], places[::2]
    )
    sires = sorted({row["sire"] for row in people.pedigree} & {*names})[:12]
    proofs = (
        np.random.default_rng(0).normal(size=(2, len(sires))) * people.deviations()[[0, 2], None]
    )
    foreign = pl.DataFrame({"animal": sires, "y1": proofs[0], "y3": proofs[1]})
    foreign.with_columns(y1_reliability=0.7, y3_reliability=0.8).write_csv(folder / "foreign.csv")
    for k, record in enumerate(people.records):
        record["year"] = 2000 + (k > 0.8 * len(people.records))
    people.model |= {
        "genotypes": {"path": "*.bed", "impute": True, "weights": "nonlinear"},
        "external": {"abroad": {"path": "foreign.csv"}},
        "heterogeneity": {"columns": ["herd"]},
        "index": {"weights": {"y1": -1.0, "y3": 1.0}},
        "base": {"where": "born = 2001"},
        "scale": {"reverse": ["y1"]},
    }
    return people.write(folder)


@pytest.fixture(scope="module")
def lake(model):
    return model, canonblup.run(model, **OPTIONS)


def assert_identical(found, expected):
    for table in TABLES:
        assert getattr(found, table).equals(getattr(expected, table)), table


def test_the_tables_agree_with_each_other(model):
    result = canonblup.run(model, details=True, reliability="exact")
    values = result.breeding_values
    both = result.details.join(values.unpivot("y1", index="animal"), "animal").filter(trait="y1")
    np.testing.assert_allclose(both["value"], both["value_right"], atol=1e-9)
    predicted = canonblup.predict(result, model.with_name("thin.bed")).breeding_values
    both = predicted.join(values, "animal")
    for name in ("y1", "y3_scaled", "index", "y1_incidence"):
        np.testing.assert_allclose(
            both[name], both[f"{name}_right"], atol=1e-3 * values[name].std()
        )


@slow
def test_spilled(lake, monkeypatch):
    monkeypatch.setattr("canonblup.stages.partition.require_memory", lambda *_, **__: 0)
    assert_identical(canonblup.run(lake[0], **OPTIONS), lake[1])


@slow
@pytest.mark.parametrize("stage", [None, "heterogeneity", "weights", "details", "reliability"])
def test_on_a_cluster_that_may_lose_a_worker(lake, tmp_path, stage):
    with Cluster(tmp_path) as cluster:
        doomed, _ = cluster.worker(), cluster.worker()
        cluster.await_workers(2)
        with cluster.client() as client:
            load_package(client)
        if not stage:
            assert_identical(canonblup.run(lake[0], scheduler=cluster.address, **OPTIONS), lake[1])
            ours, theirs = (
                canonblup.validate(lake[0], cut="year=2001", chunk_rows=64, scheduler=scheduler)
                for scheduler in (cluster.address, None)
            )
            assert ours.statistics.equals(theirs.statistics)
            assert ours.sire_tests.equals(theirs.sire_tests)
            return
        with at_line(f"Stage: {stage}", doomed.kill):
            found = canonblup.run(lake[0], scheduler=cluster.address, **OPTIONS)
    for table in ("breeding_values", "details", "sires"):
        for column in getattr(lake[1], table).select(pl.selectors.float()):
            allowed = 5e-3 * column.abs().max()
            np.testing.assert_allclose(getattr(found, table)[column.name], column, atol=allowed)
