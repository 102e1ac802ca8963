"""What `simulate` writes: the same data for a seed, and test days that follow their model."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from tiers import cases

import canonblup


def tables(model):
    return (pl.read_parquet(Path(model).parent / n) for n in ("pedigree", "records", "true_values"))


def test_a_seed_keeps_its_data(tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.commands.simulation.command._REGION", 400)
    pedigree, records, truth = tables(canonblup.simulate(animals=951, out=tmp_path, seed=3))
    assert pedigree.row(-1) == ("A000000951", "A000000285", "A000000848", 2021)
    assert records["trait3"].sum() == pytest.approx(480.76963)
    assert truth["trait1"].sum() == pytest.approx(8593.47240)


@pytest.mark.parametrize("animals", [48, 951])
def test_test_days_are_those_of_a_dairy_herd(tmp_path, monkeypatch, animals):
    monkeypatch.setattr("canonblup.commands.simulation.command._REGION", 400)
    model = canonblup.simulate(animals=animals, out=tmp_path, test_days=True)
    assert canonblup.check(model).errors == []
    pedigree, records, _ = tables(model)
    assert ((records["tested"] - records["calved"]).dt.total_days() == records["dim"]).all()
    assert records["dim"].is_between(5, 305).all()
    days = records.select("herd", "tested").unique().sort("tested")
    assert (
        days.select((pl.col("tested").diff().over("herd").dt.total_days() % 30).max()).item() == 0
    )
    assert not set(pedigree["sire"]) & set(records["animal"])
    calves = pedigree.join(pedigree, left_on="dam", right_on="animal")
    assert (calves["born"] - calves["born_right"]).min() == 2
    assert 0.03 < records["protein"].mean() / records["milk"].mean() < 0.036
    assert 0.036 < records["fat"].mean() / records["milk"].mean() < 0.046


def test_test_days_have_the_covariances_of_their_model(tmp_path):
    model = canonblup.simulate(animals=60_000, out=tmp_path, test_days=True)
    spec, (pedigree, records, truth) = tomllib.loads(Path(model).read_text()), tables(model)
    labels = [f"{trait}_{k}" for k in range(3) for trait in spec["traits"]]

    def agree(found, given):
        scale = np.sqrt(np.outer(np.diag(given), np.diag(given)))
        assert found / scale == pytest.approx(given / scale, abs=0.06)

    founders = truth.filter(pedigree["sire"] == "0").select(labels).to_numpy()
    agree(np.cov(founders.T), np.array(spec["genetic"]["covariance"]))

    # Less the true curves, what is left within a test day is permanent or residual.
    records = records.drop_nulls().join(truth.select("animal", *labels), on="animal")
    z = (records["dim"].to_numpy() - 155) / 150
    basis = np.polynomial.legendre.legvander(z, 2) * np.sqrt([0.5, 1.5, 2.5])
    own = np.einsum("ik,ikj->ij", basis, records.select(labels).to_numpy().reshape(-1, 3, 3))
    rest = records.select(spec["traits"]) - pl.DataFrame(own, spec["traits"])
    traits = pl.col(spec["traits"])
    rest = rest.hstack(records.select("herd", "tested", "age", "dim"))
    for fixed in [("age", "dim"), ("herd", "tested")] * 3:
        rest = rest.with_columns(traits - traits.mean().over(fixed))
    permanent = np.reshape(spec["random"]["permanent"]["covariance"], (3, 3, 3, 3))
    free = 1 - rest.n_unique(["herd", "tested"]) / rest.height
    for stage, residual in spec["residual"]["covariance"].items():
        at = (records["stage"] == stage).to_numpy()
        lasting = np.einsum("kl,kilj->ij", basis[at].T @ basis[at] / at.sum(), permanent)
        agree(np.cov(rest.select(traits).to_numpy()[at].T) / free, lasting + residual)


def test_test_days_have_three_traits_at_most(tmp_path):
    with pytest.raises(canonblup.InputError, match="milk, fat, protein. Give at most 3"):
        canonblup.simulate(animals=100, out=tmp_path, traits=4, test_days=True)


def calls_in(bed):
    """The IDs, and animals x markers with NaN for a missing call."""
    animals = bed.with_suffix(".fam").read_text().split()[1::6]
    rows = np.fromfile(bed, np.uint8)[3:].reshape(-1, -(-len(animals) // 4))
    codes = (rows[:, :, None] >> np.arange(0, 8, 2) & 3).reshape(len(rows), -1)
    return animals, np.array([2, np.nan, 1, 0])[codes[:, : len(animals)].T]


def test_genomes_are_inherited_and_linked(tmp_path):
    model = canonblup.simulate(animals=12_000, genotyped=12_000, markers=900, out=tmp_path)
    pedigree, _, truth = tables(model)
    files = [*sorted(tmp_path.glob("genotypes/*.bed")), tmp_path / "young/genotypes.bed"]
    names, calls = zip(*map(calls_in, files), strict=True)
    pedigree = pl.concat([pedigree, pl.read_parquet(tmp_path / "young/pedigree.parquet")])
    assert np.concatenate(names).tolist() == pedigree["animal"].to_list()
    founders, calls = np.nan_to_num(calls[0] - np.nanmean(calls[0], axis=0)), np.vstack(calls)
    assert np.isnan(calls).mean() == pytest.approx(0.01, abs=0.001)
    for parent in pedigree[1000:].select(pl.col("sire", "dam").str.slice(1).cast(int) - 1):
        assert np.nanmax(np.abs(calls[1000:] - calls[parent])) == 1

    varied = np.corrcoef(founders[:, founders.std(axis=0) > 0.3].T) ** 2
    near, further, apart = (np.diag(varied, lag).mean() for lag in (1, 5, 100))
    assert near > 2 * further > 4 * apart
    given = np.array(tomllib.loads(Path(model).read_text())["genetic"]["covariance"])
    scale = np.sqrt(np.outer(np.diag(given), np.diag(given)))
    assert np.cov(truth[:1000, 1:].to_numpy().T) / scale == pytest.approx(given / scale, abs=0.15)


@cases(("animals", "genotyped"), [(48, 48), (951, 200)], quick=[0])
@pytest.mark.parametrize("test_days", [False, True])
def test_genotyped_populations_are_sound(tmp_path, monkeypatch, animals, genotyped, test_days):
    monkeypatch.setattr("canonblup.commands.simulation.command._REGION", 400)
    keys = {"animals": animals, "genotyped": genotyped, "markers": 600, "test_days": test_days}
    found = canonblup.check(canonblup.simulate(**keys, out=tmp_path))
    assert found.errors == []
    assert not [warning for warning in found.warnings if "conflict" in warning]
    assert ("Genotyped animals", f"{genotyped} used, of {genotyped} samples") in found.figures


def test_a_genotyped_simulation_replaces_only_its_own_files(tmp_path):
    def written(**keys):
        canonblup.simulate(animals=100, out=tmp_path, **keys)
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    first = written(genotyped=30, markers=50)
    assert not [path for path in written() if path.parent.name in ("genotypes", "young")]
    assert written(genotyped=30, markers=50) == first
    (mine := tmp_path / "genotypes/mine.vcf").write_text("mine")
    with pytest.raises(canonblup.InputError, match="holds other data"):
        written(genotyped=30)
    assert written()[mine] == b"mine"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"genotyped": 101}, "at most the 100 of --animals"),
        ({"markers": 100}, "Give --genotyped too"),
        ({"genotyped": 10, "markers": 0}, "markers"),
        ({"genotyped": 10, "markers": 10**7}, "at most 1,000,000"),
    ],
)
def test_impossible_genotyping_is_refused(tmp_path, keys, message):
    with pytest.raises(canonblup.InputError, match=message):
        canonblup.simulate(animals=100, out=tmp_path, **keys)
