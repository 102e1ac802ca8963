"""Several chips in one evaluation: imputation, its reruns, and `predict` after it."""

import logging

import genotype_files
import numpy as np
import polars as pl
import pytest
from clusters import Cluster
from dense_imputation import imputed
from genotyped import genotyped, link_genes, marker_list
from tiers import cases, slow

import canonblup
from canonblup import InputError
from canonblup.solvers.genomic import imputation
from canonblup.solvers.genomic.imputation import Donor
from canonblup.solvers.kernels.threads import Threads
from populations import in_order

COUNT = 600
MARKERS, EVERY = marker_list(COUNT), np.arange(COUNT)
HALF, THIRD = EVERY % 2 == 0, EVERY % 3 == 0
TIGHT = {"tolerance": 1e-11}


class Herd:
    """120 animals, of which each batch has some, on a chip of its own."""

    def __init__(self, folder, features=("gaps",), **keys):
        self.people = genotyped(folder, 1, features, animals=120, markers=0)
        self.places, self.folder = link_genes(self.people, COUNT), folder / "batches"
        self.names = list(self.people.genotypes)
        self.true = np.array(list(self.people.genotypes.values()))
        self.chromosomes = np.array([chromosome for chromosome, _ in self.places])
        self.people.model["genotypes"] = {"path": str(self.folder), "impute": True, **keys}

    def write(self, name, animals, chip=EVERY, calls=None, seed=None):
        """A `seed` shuffles the markers, and swaps half of their alleles."""
        calls, markers, chip = (
            (self.true if calls is None else calls)[animals],
            MARKERS,
            EVERY[chip],
        )
        if seed is not None:
            random = np.random.default_rng(seed)
            chip, swap = random.permutation(chip), random.random(COUNT) < 0.5
            calls = np.where(swap & (calls >= 0), 2 - calls, calls)
            markers = [(m, b, a) if swap[k] else (m, a, b) for k, (m, a, b) in enumerate(MARKERS)]
        listed = [[of[k] for k in chip] for of in (markers, self.places)]
        return genotype_files.write(
            self.folder / name, self.names[animals], listed[0], calls[:, chip], listed[1]
        )

    def imputed(self, animals, chip, reference, donor=EVERY >= 0):
        calls = np.where(chip, self.true[animals], -1)
        return imputed(calls, self.true[reference], chip & donor, donor & ~chip, self.chromosomes)

    def error(self, result, calls):
        self.people.genotypes = dict(zip(self.names, np.vstack(calls), strict=False))
        return self.people.error(result.breeding_values)


def chips(result):
    return [
        (of["markers"], of["samples"], of["imputed"]) for of in result.summary["genotypes"]["chips"]
    ]


def warned(result, text):
    return any(text in warning for warning in result.summary["warnings"])


def test_the_ridge_and_its_measured_accuracy(tmp_path):
    herd = Herd(tmp_path)
    calls = np.where(herd.true < 0, 3, herd.true).astype(np.uint8).T
    packed = sum(calls[:, k:100:4] << 2 * k for k in range(4))
    with Threads() as threads:
        ridges, measured = imputation.fit(
            HALF, herd.chromosomes.astype(int), [Donor(EVERY, packed)], threads
        )
    found = np.where(HALF[:, None], calls[:, 100:], np.uint8(3))
    for ridge in ridges:
        for part in filter(None, (ridge.within(range(k, k + 77)) for k in range(0, COUNT, 77))):
            part.fill(found, EVERY)
    expected = herd.imputed(slice(100, None), HALF, slice(100))
    np.testing.assert_array_equal(np.where(found == 3, -1, found.astype(int)).T, expected)

    hidden, true = herd.imputed(slice(80, 100), HALF, slice(80))[:, ~HALF], herd.true[80:100, ~HALF]
    means = np.ma.masked_less(herd.true[:100, ~HALF], 0).mean(axis=0).data
    correlation = np.corrcoef((hidden - means)[true >= 0], (true - means)[true >= 0])[0, 1]
    assert measured.correlation == pytest.approx(correlation, abs=0.01)
    assert measured.concordance == pytest.approx((hidden == true)[true >= 0].mean(), abs=0.01)


@cases("features", [["gaps"], ["gaps", "maternal", "groups"], ["metafounders"]], quick=[0], ids=str)
def test_three_chips_in_any_format_order_and_coding(features, tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.stages.prepare.imputer.TILE_CALLS", 2000)
    monkeypatch.setattr("canonblup.stages.prepare.imputer._SAMPLES", 16)
    herd = Herd(tmp_path, features)
    herd.write("a.vcf", slice(100, None), THIRD, seed=1)
    herd.write("b.bed", slice(60), seed=2)
    herd.write("c.ped", slice(60, 99), HALF, seed=3)
    herd.write("d.bed", slice(99, 100), HALF)
    result = herd.people.run(**TIGHT)
    sparse = [
        herd.imputed(slice(60, 100), HALF, slice(60)),
        herd.imputed(slice(100, None), THIRD, slice(60)),
    ]
    assert herd.error(result, [herd.true[:60], *sparse]) < 1e-6
    assert chips(result) == [(600, 60, 0), (300, 40, 300), (200, 20, 400)]
    assert (
        in_order(result.breeding_values, herd.names)["chip"].to_list()
        == ["600"] * 60 + ["300"] * 40 + ["200"] * 20
    )
    assert result.summary["genotypes"]["conflicts"] == 0
    assert not warned(result, "imputed")


def test_chips_that_overlap_in_part_fill_each_other(tmp_path):
    herd, first, second = Herd(tmp_path), EVERY % 4 != 0, EVERY % 4 != 1
    herd.write("a.bed", slice(60), first)
    herd.write("b.bed", slice(60, None), second)
    result = herd.people.run(**TIGHT)
    old, young = slice(60), slice(60, None)
    expected = [herd.imputed(old, first, young, second), herd.imputed(young, second, old, first)]
    assert herd.error(result, expected) < 1e-6
    assert [of["chip"] for of in result.summary["genotypes"]["chips"]] == ["450", "450-2"]


def test_a_merged_file_has_its_chips_found_and_its_poor_samples_dropped(tmp_path):
    herd = Herd(tmp_path)
    calls, gaps = herd.true.copy(), np.random.default_rng(0).random((2, COUNT)) < 0.3
    calls[60:, ~HALF] = -1
    calls[117, ~THIRD] = -1  # like no other sample, and too poor for its chip
    calls[118], calls[119, gaps[1]] = np.where(gaps[0], -1, herd.true[118]), -1
    herd.write("all.bed", slice(None), calls=calls)
    result = herd.people.run(**TIGHT)
    assert (
        herd.error(result, [herd.true[:60], herd.imputed(slice(60, 117), HALF, slice(60))]) < 1e-6
    )
    assert chips(result) == [(600, 60, 0), (300, 57, 300)]
    assert result.summary["genotypes"]["low_call_rate"] == 3


def test_a_new_batch_does_not_redo_the_old_ones(tmp_path, caplog):
    caplog.set_level(logging.INFO, "canonblup")
    herd = Herd(tmp_path)

    def rerun():
        caplog.clear()
        result = herd.people.run(store=tmp_path / "store")
        return result, [text[9:][-5:] for text in caplog.messages if text.startswith("Imputing")]

    herd.write("m.bed", slice(32))
    herd.write("n.bed", slice(60, 90), HALF)
    assert rerun()[1] == ["n.bed"]
    herd.write("a.bed", slice(90, None), HALF, seed=1)  # now decides the counted alleles
    herd.write("o.bed", slice(32, 40))
    result, done = rerun()
    assert done == ["a.bed"]
    herd.people.genotypes = dict(zip(herd.names[:40], herd.true, strict=False))
    herd.people.genotypes |= zip(
        herd.names[60:], herd.imputed(slice(60, None), HALF, slice(32)), strict=True
    )
    assert herd.people.error(result.breeding_values) < 1e-3

    herd.write("p.bed", slice(40, 60))
    result, done = rerun()
    assert done == ["a.bed", "n.bed"]
    assert (
        herd.error(result, [herd.true[:60], herd.imputed(slice(60, None), HALF, slice(60))]) < 1e-3
    )
    herd.true[0, :50] = 1
    herd.write("m.bed", slice(32))
    assert rerun()[1] == ["a.bed", "n.bed"]


def test_positions_are_needed_and_wrong_ones_show(tmp_path):
    herd = Herd(tmp_path)
    herd.write("a.raw", slice(60))
    herd.write("b.raw", slice(60, None), EVERY % 5 == 0)
    with pytest.raises(InputError, match="600 of 600 markers.* no position.*'map'"):
        herd.people.run()
    table = pl.DataFrame(
        {
            "Name": [name for name, *_ in MARKERS],
            "Chromosome": herd.chromosomes,
            "Position": EVERY + 1,
        }
    )
    table.write_csv(tmp_path / "map.csv")
    herd.people.model["genotypes"]["map"] = str(tmp_path / "map.csv")
    assert not warned(herd.people.run(), "imputed")
    table.with_columns(Chromosome=np.random.default_rng(0).integers(1, 30, COUNT)).write_csv(
        tmp_path / "map.csv"
    )
    result = herd.people.run(out=tmp_path / "out")
    assert warned(result, "The chip with 120 markers is imputed poorly")
    assert "Markers imputed" in (tmp_path / "out/report.html").read_text()


@cases("method", ["exact", "approximate"], quick=[0])
def test_reliabilities_follow_the_chip(method, tmp_path):
    """They lie between those with the true calls and those without a sample."""
    herd, young = Herd(tmp_path), slice(80, None)

    def reliabilities():
        table = herd.people.run(reliability=method).breeding_values
        return in_order(table, herd.names[young])["y1_reliability"].mean()

    herd.write("a.bed", slice(80))
    found = [reliabilities()]
    for every in (60, 10, 1):
        herd.write("b.bed", young, EVERY % every == 0)
        found.append(reliabilities())
    assert found[0] - 0.03 < found[1] < found[2] < found[3]


@pytest.mark.parametrize("known", [True, False], ids=["a known chip", "a new chip"])
def test_predict_imputes_as_the_run_does(known, tmp_path):
    herd = Herd(tmp_path, polygenic=0.0)
    herd.write("a.bed", slice(60))
    if known:
        herd.write("b.bed", slice(60, 90), HALF)
    evaluation = herd.people.run(out=tmp_path / "run", csv=True, **TIGHT)
    found = canonblup.predict(
        tmp_path / "run", herd.write("new.vcf", slice(90, None), HALF, seed=1)
    )
    calls, markers = herd.imputed(slice(90, None), HALF, slice(60)), evaluation.markers
    centred = np.where(calls < 0, 0, calls - 2 * markers["frequency"].to_numpy())
    expected = centred @ markers["y1"].to_numpy() + evaluation.summary["genotypes"]["means"]["y1"]
    np.testing.assert_allclose(
        found.breeding_values["y1"], expected, atol=1e-5 * herd.people.deviations()[0]
    )
    assert set(found.breeding_values["chip"]) == {"300"}
    assert found.breeding_values["call_rate"].min() > 0.97
    assert (found.summary["chips"][0]["imputed"], found.summary["warnings"]) == (300, [])


@slow
def test_a_cluster_imputes_the_same_bits(tmp_path):
    herd = Herd(tmp_path)
    herd.write("a.bed", slice(60))
    herd.write("b.bed", slice(60, None), HALF)
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.worker()
        local = herd.people.run(reliability="approximate")
        cluster.await_workers(1)
        remote = herd.people.run(reliability="approximate", scheduler=cluster.address)
    assert remote.breeding_values.equals(local.breeding_values)


@slow
def test_check_reml_validate_and_s3(tmp_path, s3, bucket):
    herd = Herd(tmp_path)
    herd.write("a.bed", slice(60))
    file, people = herd.write("b.bed", slice(60, None), HALF), herd.people
    local, frames = people.run(), people.frames()
    assert canonblup.check(people.model, **frames).errors == []
    assert chips(canonblup.reml(people.model, **frames)) == chips(local)
    frames["records"] = frames["records"].with_columns(
        year=2000 + (pl.col("animal").str.len_chars() > 3)
    )
    assert chips(canonblup.validate(people.model, cut="year=2001", **frames)) == chips(local)
    assert people.run(out=f"{bucket}/run").breeding_values.equals(local.breeding_values)
    remote, expected = (
        canonblup.predict(of, file).breeding_values for of in (f"{bucket}/run", local)
    )
    assert remote.equals(expected)
