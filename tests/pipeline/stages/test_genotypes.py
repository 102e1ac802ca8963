"""Genotypes as a user meets them: batches, quality control, marker effects, reruns and commands."""

import logging
import tomllib

import genotype_files
import numpy as np
import polars as pl
import pytest
from clusters import Cluster
from dense_genomic import controlled, with_metafounders
from genotyped import RELATED, genotyped, marker_list, write_genotypes
from tiers import cases, slow

import canonblup
import dense
from canonblup import InputError
from populations import Population

TIGHT = {"tolerance": 1e-11}
TRAITS = ["y1", "y2"]


@pytest.fixture
def people(tmp_path):
    return genotyped(tmp_path, 1, ["gaps"])


def calls(people):
    return list(people.genotypes), np.array(list(people.genotypes.values()))


def write_batch(path, names, counts, chip=None, seed=None):
    """With the markers of a `chip`. A `seed` shuffles them, and swaps half of their alleles."""
    markers, random = marker_list(counts.shape[1]), np.random.default_rng(seed)
    chip = np.arange(len(markers)) if chip is None else chip
    if seed is not None:
        chip, swap = random.permutation(chip), random.random(len(markers)) < 0.5
        counts = np.where(swap & (counts >= 0), 2 - counts, counts)
        markers = [(m, b, a) if swap[k] else (m, a, b) for k, (m, a, b) in enumerate(markers)]
    return str(genotype_files.write(path, names, [markers[k] for k in chip], counts[:, chip]))


def listed(result, cause):
    return result.problems.filter(pl.col("reason").str.starts_with(cause))


def warned(result, text):
    return any(text in warning for warning in result.summary["warnings"])


def test_every_format_gives_the_same_result(people, tmp_path):
    expected = people.run(**TIGHT)
    assert people.error(expected.breeding_values) < 1e-6
    for ending in ("ped", "raw", "vcf", "vcf.gz", "txt"):
        write_genotypes(people, tmp_path / f"same.{ending}")
        found = people.run(**TIGHT)
        assert people.error(found.breeding_values) < 1e-6
        assert found.markers["used"].equals(expected.markers["used"])
        assert found.breeding_values["genotyped"].equals(expected.breeding_values["genotyped"])


@cases("tile", [1 << 26, 600], quick=[0])
@pytest.mark.parametrize("keys", [{}, {"min_call_rate": 0.3, "frequencies": 0.5}], ids=str)
def test_batches_of_other_chips_orders_and_alleles(keys, tile, tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.stages.ingest.genotypes.TILE_CALLS", tile)
    people = genotyped(tmp_path, 1, ["gaps"], **keys)
    (names, counts), every = calls(people), np.arange(150)
    batches = [
        ("a.ped", slice(0, 1), every[20:], 1),  # one animal shows one allele of most markers
        ("b.vcf", slice(1, 9), every[every % 3 > 0], 2),
        ("c.raw", slice(9, 15), every, 3),
        ("d.bed", slice(15, 20), every, 4),
        ("e.bed", slice(20, None), every, 4),
    ]
    for name, some, chip, seed in batches:
        write_batch(tmp_path / "batches" / name, names[some], counts[some], chip, seed)
        counts[some, np.setdiff1d(every, chip)] = -1
    people.genotypes = dict(zip(names, counts, strict=True))
    people.model["genotypes"]["path"] = str(tmp_path / "batches")
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    assert listed(result, "alleles").is_empty()
    assert warned(result, "one that a chip lacks") == (not keys)


def test_unmatched_alleles_are_named_and_count_as_missing(people, tmp_path):
    (names, counts), markers = calls(people), marker_list(150)
    markers[0], markers[1] = ("m0", "T", "C"), ("m1", "C", "A")
    genotype_files.write(tmp_path / "b.bed", names[-2:], markers, counts[-2:])
    first = write_batch(tmp_path / "a.bed", names[:-2], counts[:-2])
    people.model["genotypes"]["path"] = [first, str(tmp_path / "b.bed")]
    for name in names[-2:]:
        people.genotypes[name][:2] = -1
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    assert warned(result, "'m0' has T/C against A/G; 'm1' has C/A against C/T")
    assert listed(result, "alleles cannot be matched").height == 2
    findings = "\n".join(canonblup.check(people.model, **people.frames()).warnings)
    assert "b.bed: alleles cannot be matched: marker m0" in findings


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_that_names_no_allele_is_missing(order, people, tmp_path):
    (names, counts), markers = calls(people), marker_list(150)
    markers[0], counts[-2:, 0] = ("m0", "0", "0"), 0
    bare = genotype_files.write(
        tmp_path / "b.raw", names[-2:], markers, counts[-2:], both_alleles=False
    )
    first = write_batch(tmp_path / "a.bed", names[:-2], counts[:-2])
    people.model["genotypes"]["path"] = [first, str(bare)][::order]
    for name in names[-2:]:
        people.genotypes[name][0] = -1
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    assert warned(result, "'m0' has ?/? against A/G")
    assert warned(result, "include-alt")


def test_a_turn_that_the_files_cannot_confirm_is_named(people, tmp_path):
    (names, counts), markers, paths = calls(people), marker_list(150), []
    for name, some in (("a.raw", slice(-2)), ("b.raw", slice(-2, None))):
        file = genotype_files.write(
            tmp_path / name, names[some], markers, counts[some], both_alleles=False
        )
        paths.append(str(file))
        markers[0] = ("m0", "T", "C")
    people.model["genotypes"]["path"] = paths
    assert warned(people.run(), "b.raw: counts another allele at 1 marker(s), such as 'm0'")


def test_batches_that_cannot_be_compared_are_refused(people, tmp_path):
    names, counts = calls(people)
    renamed = [(f"x{name}", a, b) for name, a, b in marker_list(150)]
    bed, bare = tmp_path / "genotypes.bed", write_batch(tmp_path / "bare.txt", names, counts)
    for message, paths in {
        "bare.txt: names no alleles": [bed, bare],
        "genotypes.bed: names its alleles": [bare, bed],
        "has 99 markers without names": [
            bare,
            write_batch(tmp_path / "c.txt", names, counts[:, :99]),
        ],
        "none of its markers, such as 'xm0'": [
            bed,
            genotype_files.write(tmp_path / "d.vcf", [f"x{n}" for n in names], renamed, counts),
        ],
    }.items():
        people.model["genotypes"]["path"] = paths
        with pytest.raises(InputError, match=message):
            people.run()


def test_of_an_animal_s_samples_the_first_with_the_most_calls_is_used(people, tmp_path):
    names, counts = calls(people)
    again = np.array([counts[0], counts[1] % 3, counts[2]])
    again[0, 4:7] = np.where(again[0, 4:7] < 0, -1, (again[0, 4:7] + 1) % 3)
    again[2, :9] = -1
    second = write_batch(tmp_path / "again.vcf", names[:3], again)
    people.model["genotypes"]["path"] = [people.model["genotypes"]["path"], second]
    people.genotypes[names[1]] = again[1]
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    rows = listed(result, "animal is genotyped twice").select(pl.col("file").str.tail(3), "animal")
    assert rows.rows() == [("bed", names[1]), ("vcf", names[0]), ("vcf", names[2])]


def test_a_table_of_frequencies(people, tmp_path):
    given = np.clip(np.ma.masked_less(calls(people)[1], 0).mean(axis=0).data / 2 + 0.03, 0.02, 0.98)
    markers, path = marker_list(150), tmp_path / "frequencies.csv"
    table = pl.DataFrame({"marker": [m for m, _, _ in markers], "frequency": given})
    table.write_csv(path)
    people.model["genotypes"] |= {"frequencies": str(path), "tune": False}
    plain = people.run(**TIGHT)
    assert people.error(plain.breeding_values) < 1e-6
    assert not warned(plain, "which allele")

    def run(table):
        table.write_csv(path)
        return people.run(**TIGHT)

    other = table.with_columns(frequency=1 - given, allele=pl.Series([b for _, _, b in markers]))
    found, expected = (of.breeding_values.select(TRAITS) for of in (run(other.reverse()), plain))
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert warned(run(other.drop("allele")), "which allele")
    used = plain.markers.filter("used")["marker"][0]
    for message, faulty in {
        f"1 marker.* no frequency.*'{used}'": table.filter(pl.col("marker") != used),
        "no frequency from 0 to 1": table.with_columns(frequency=100 * given),
        "for one of their alleles": table.with_columns(allele=pl.lit("N")),
        "'m0' is there twice": pl.concat([table, table[:1]]),
        "no column 'frequency'": table.rename({"frequency": "p"}),
    }.items():
        with pytest.raises(InputError, match=message):
            run(faulty)


def test_genotyped_animals_outside_the_pedigree(people, tmp_path):
    names, counts = calls(people)
    people.genotypes["stranger"] = counts[0][::-1] % 3
    write_genotypes(people, tmp_path / "genotypes.bed")
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    assert listed(result, "genotyped animal is not in")["animal"].to_list() == ["stranger"]
    assert warned(result, "taken as founders")

    write_batch(tmp_path / "genotypes.bed", [name.upper() for name in names], counts)
    with pytest.raises(InputError, match="genotyped animals are not in the pedigree"):
        people.run()
    unrelated = genotyped(tmp_path, 1, ["no_pedigree"])
    write_batch(tmp_path / "genotypes.bed", [name.upper() for name in names], counts)
    with pytest.raises(InputError, match="no genotyped animal, such as 'A"):
        unrelated.run()
    grouped = genotyped(tmp_path, 1, ["groups"])
    write_batch(tmp_path / "genotypes.bed", ["G0", *names[1:]], counts)
    with pytest.raises(InputError, match="'G0' has a genotype, but is listed in pedigree.groups"):
        grouped.run()


@pytest.mark.parametrize("keys", [{}, {"frequencies": 0.5, "polygenic": 0.3}], ids=str)
def test_marker_effects_follow_their_definition(keys, tmp_path):
    """They are cov(effects, u) inv(G*) u, for the genotyped animals' breeding values u."""
    people = genotyped(tmp_path, 2, ["gaps", "maternal"], **keys)
    result, reference = people.run(**TIGHT), people.dense()
    names, used, counts = controlled(keys, people.genotypes)
    animals, a, _ = dense.relationships(
        {r["animal"]: (r["sire"], r["dam"]) for r in people.pedigree}
    )
    typed, w = [animals.index(name) for name in names], keys.get("polygenic", 0.05)
    p = np.full(len(used), keys.get("frequencies", counts.mean(axis=0) / 2))
    z, scale, tuning = counts - 2 * p, 2 * p @ (1 - p), result.summary["genotypes"]["tuning"]
    blended = (1 - w) * (tuning["a"] + tuning["b"] * z @ z.T / scale) + w * a[np.ix_(typed, typed)]
    u = reference.solve()[0][[reference.animals.index(name) for name in names]]
    expected = np.zeros((150, u.shape[1]))
    expected[used] = (1 - w) * tuning["b"] / scale * z.T @ np.linalg.solve(blended, u)
    markers = result.markers
    error = (markers.select(reference.outputs).to_numpy() - expected) / people.deviations()
    assert np.abs(error).max() < 1e-8
    assert markers.select("marker", "allele", "other_allele").rows() == marker_list(150)
    assert np.flatnonzero(markers["used"]).tolist() == used.tolist()
    assert markers["reason"].is_null().equals(markers["used"])
    np.testing.assert_allclose(markers["frequency"][used], counts.mean(axis=0) / 2)
    assert set(result.breeding_values.filter("genotyped")["animal"]) == set(names)


# Duplicates and parentage


def family(parents, markers, seed=0, frequencies=None):
    """A population with these parents, all of it genotyped without a fault."""
    random, gametes = np.random.default_rng(seed), {}
    frequencies = random.uniform(0.05, 0.95, markers) if frequencies is None else frequencies
    for animal, pair in parents.items():
        gametes[animal] = [
            np.choose(random.integers(2, size=markers), gametes[parent])
            if parent in gametes
            else random.random(markers) < frequencies
            for parent in pair
        ]
        if animal.startswith("line"):  # a doubled haploid of their cross
            gametes[animal] = [np.choose(random.integers(2, size=markers), gametes[animal])] * 2
    model = {"traits": ["y"], "genetic": {"covariance": 1.0}, "residual": {"covariance": 1.0}}
    return Population(
        model | {"pedigree": {}, "records": {}},
        [{"animal": animal, "sire": sire, "dam": dam} for animal, (sire, dam) in parents.items()],
        [{"animal": animal, "y": float(random.normal())} for animal in parents],
        {animal: np.sum(pair, axis=0) for animal, pair in gametes.items()},
    )


def litters():
    parents = {f"p{k}": (None, None) for k in range(40)}
    return parents | {f"c{k}": (f"p{k % 10}", f"p{20 + k % 20}") for k in range(120)}


def run_with_noise(people, folder, errors, gaps, **keys):
    random = np.random.default_rng(3)
    for counts in people.genotypes.values():
        wrong = random.random(len(counts)) < errors
        counts[wrong] = np.where(counts == 1, 2 * random.integers(2, size=len(counts)), 1)[wrong]
        counts[random.random(len(counts)) < gaps] = -1
    write_genotypes(people, folder / "genotypes.bed")
    people.model["genotypes"] |= keys
    return people.run()


def found(result, cause):
    """The animals that are listed, each with the other one that its reason names."""
    return {(animal, reason.split()[-1]) for *_, animal, reason in listed(result, cause).rows()}


@pytest.mark.parametrize(("markers", "varying"), [(5000, 5000), (400, 400), (2000, 400)])
def test_duplicates_and_conflicts_are_found_despite_errors_and_gaps(markers, varying, tmp_path):
    frequencies = np.random.default_rng(1).uniform(0.1, 0.9, markers) * (
        np.arange(markers) < varying
    )
    people = family(litters(), markers, frequencies=frequencies)
    for k in range(20):  # full sibs, so that no parent is excluded
        people.genotypes[f"c{100 + k}"] = people.genotypes[f"c{k}"].copy()
    people.pedigree[40 + 30] |= {"sire": "p11"}
    people.pedigree[40 + 31] |= {"sire": "p12", "dam": "p13"}
    result = run_with_noise(people, tmp_path, 0.01, 0.05)
    assert found(result, "likely duplicate") == {(f"c{100 + k}", f"c{k}") for k in range(20)}
    assert found(result, "parentage") == {("c30", "p11"), ("c31", "p12"), ("c31", "p13")}
    facts = result.summary["genotypes"]
    assert (facts["duplicates"], facts["conflicts"], facts["animals"]) == (20, 2, 160)
    assert warned(result, "2 genotype(s), such as 'c30', 'c31', conflict")


def test_a_duplicate_on_a_sparser_chip_is_found(tmp_path):
    people = family(litters(), 4000)
    people.genotypes["c100"] = people.genotypes["c0"].copy()
    for k in range(80, 120):
        people.genotypes[f"c{k}"][np.arange(4000) % 7 > 0] = -1
    result = run_with_noise(people, tmp_path, 0.005, 0.01, min_call_rate=0.1)
    assert found(result, "likely duplicate") == {("c100", "c0")}
    assert found(result, "parentage") == set()


@pytest.mark.parametrize("x", ["X", "chrX", "30"])
def test_the_x_chromosome_makes_no_conflicts(x, tmp_path):
    people = family(litters(), 1160)
    people.pedigree[40 + 30] |= {"sire": "p11"}
    names, counts = calls(people)
    counts[:, :120] = 2 * np.random.default_rng(0).integers(2, size=(len(names), 120))
    places = [(x if k < 120 else str(k % 29 + 1), k + 1) for k in range(1160)]
    file = genotype_files.write(tmp_path / "a.bed", names, marker_list(1160), counts, places)
    people.model["genotypes"] = {"path": str(file)}
    assert found(people.run(), "parentage") == {("c30", "p11")}


def test_drop_conflicts_leaves_the_offspring_s_genotype_out(tmp_path):
    people = family(litters(), 600)
    people.pedigree[40 + 30] |= {"sire": "p11"}
    result = run_with_noise(people, tmp_path, 0, 0, drop_conflicts=True)
    assert result.breeding_values.filter(~pl.col("genotyped"))["animal"].to_list() == ["c30"]
    del people.genotypes["c30"]
    assert people.error(result.breeding_values) < 1e-3
    few = run_with_noise(family(litters(), 60), tmp_path, 0, 0, drop_conflicts=True)
    assert warned(few, "drop_conflicts has no effect")


def test_pure_lines_do_not_conflict_with_their_parents(tmp_path):
    parents = {f"line{k}": (None, None) for k in range(10)}
    parents |= {f"line{10 + k}": (f"line{k % 5}", f"line{5 + k % 5}") for k in range(50)}
    parents |= {"line60": ("line0", None), "hybrid": ("line10", "line11")}
    people = family(parents | {"line61": ("line12", "line13")}, 3000)
    people.pedigree[20] |= {"dam": "line9"}
    people.genotypes["line61"] = people.genotypes["line12"].copy()
    result = run_with_noise(people, tmp_path, 0.005, 0.02)
    assert found(result, "parentage") == {("line20", "line0"), ("line20", "line9")}
    assert found(result, "likely duplicate") == {("line61", "line12")}


def test_sibs_of_inbred_lines_are_no_duplicates(tmp_path):
    parents = {}
    for line in "abcdef":
        for generation in range(12):  # of full-sib mating, to an F of 0.89
            pair = [f"{line}{generation - 1}_{k}" if generation else None for k in (0, 1)]
            parents |= {f"{line}{generation}_{k}": pair for k in range(2 + 8 * (generation == 11))}
    result = run_with_noise(family(parents, 4000), tmp_path, 0, 0.01)
    assert found(result, "likely duplicate") | found(result, "parentage") == set()


@pytest.mark.parametrize(
    ("name", "columns", "trait", "animal"),
    [
        ("pine", ["Indiv", "Father", "Mother"], "DBH_Adj", "Genotype"),
        ("salmon", ["ID", "Father_ID", "Mother_ID"], "amoebic_load", "ID"),
    ],
)
def test_real_families_have_no_duplicates(name, columns, trait, animal, shared):
    """Of all their pairs, the closest agree at 88% and 86% of the markers."""
    folder, roles = shared / "data" / name, zip(("animal", "sire", "dam"), columns, strict=True)
    findings = canonblup.check(
        {
            "traits": [trait],
            "pedigree": {"path": folder / "pedigree.csv", **dict(roles)},
            "records": {"path": folder / "records.csv", "animal": animal},
            "genotypes": {"path": folder / "genotypes.bed"},
        }
    )
    assert findings.errors == []
    assert "Genotyped animals" in dict(findings.figures)
    assert not [text for text in findings.warnings if "duplicate" in text or "conflict" in text]


# Reruns, storage and the other commands


def test_a_rerun_reads_only_new_batches(people, tmp_path, caplog):
    caplog.set_level(logging.INFO, "canonblup")
    (names, counts), folder = calls(people), tmp_path / "batches"
    people.model["genotypes"]["path"] = str(folder / "*.bed")

    def rerun(first, last, read, reason):
        caplog.clear()
        people.genotypes = dict(zip(names[first:last], counts[first:last], strict=True))
        result = people.run(store=tmp_path / "store")
        assert people.error(result.breeding_values) < 1e-3
        reading = [m for m in caplog.messages if m.endswith("of genotypes")]
        assert reading == [f"Reading {read} batch(es) of genotypes"] * bool(read)
        assert reason in " ".join(result.summary["reasons"])
        return result.summary

    write_batch(folder / "b.bed", names[3:-3], counts[3:-3])
    cold = rerun(3, -3, "1 of 1", "no earlier result")
    assert rerun(3, -3, "", "")["start"] == "stored result"
    write_batch(folder / "c.bed", names[-3:], counts[-3:], seed=1)
    assert rerun(3, None, "1 of 2", "genotypes added")["start"] != cold["start"]
    write_batch(folder / "a.bed", names[:3], counts[:3], seed=2)  # decides the counted alleles
    rerun(0, None, "1 of 3", "a.bed")
    names[-2:] = names[:-3:-1]
    (folder / "c.fam").write_text("".join(f"herd {name} 0 0 0 -9\n" for name in names[-3:]))
    rerun(0, None, "1 of 3", "genotypes changed")
    people.model["genotypes"]["min_frequency"] = 0.2
    rerun(0, None, "", "model changed")
    for file in folder.glob("c.*"):
        file.unlink()
    rerun(0, -3, "", "genotypes removed")


@slow
def test_genotypes_and_the_store_on_s3(people, server, s3, bucket, tmp_path):
    local = people.run()
    for file in tmp_path.glob("genotypes.*"):
        s3.pipe_file(f"{bucket}/chips/{file.name}", file.read_bytes())
    people.model["genotypes"]["path"] = f"{bucket}/chips/*.bed"
    remote = people.run(out=f"{bucket}/out")
    assert remote.breeding_values.equals(local.breeding_values)
    assert pl.read_parquet(s3.cat_file(f"{bucket}/out/markers.parquet")).equals(local.markers)

    server.requests.clear()
    people.model["genotypes"]["polygenic"] = 0.2
    assert people.error(people.run(out=f"{bucket}/out").breeding_values) < 1e-3
    assert not [path for how, path in server.requests if how == "GET" and "/genotypes." in path]


@slow
def test_a_cluster_gives_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.stages.ingest.genotypes.TILE_CALLS", 1500)
    people = genotyped(tmp_path, 1, ["gaps", "maternal", "groups"])
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.worker()
        cluster.worker()
        local = people.run(chunk_rows=20)
        cluster.await_workers(2)
        remote = people.run(chunk_rows=20, scheduler=cluster.address)
    assert remote.breeding_values.equals(local.breeding_values)
    assert remote.markers.equals(local.markers)
    assert remote.summary["passes"] == local.summary["passes"]


def test_check_counts_as_run_does_and_lists_every_fault(people, tmp_path):
    def check(**keys):
        return canonblup.check(people.model | {"genotypes": sound | keys}, **people.frames())

    sound, summary = people.model["genotypes"], people.run().summary
    findings, facts = check(), summary["genotypes"]
    figures = dict(findings.figures)
    assert findings.errors == []
    assert figures["Genotyped animals"].startswith(f"{facts['animals']} used")
    assert figures["Markers"] == f"{facts['markers_used']} used, of 150"

    for name in ("cut.bed", "short.raw"):
        file = tmp_path / name
        write_batch(file, *calls(people))
        file.write_bytes(file.read_bytes()[:-9])
    first, second = check(path=[tmp_path / "cut.bed", sound["path"], tmp_path / "short.raw"]).errors
    assert ("cut.bed" in first, "short.raw" in second) == (True, True)
    (tmp_path / "cut.fam").unlink()
    for message, keys in {
        "genotypes.path: no file found": {"path": tmp_path / "lost.bed"},
        "there is no 'cut.fam'": {"path": tmp_path / "cut.bed"},
        "genotypes.frequencies: no file found": {"frequencies": str(tmp_path / "lost.csv")},
        "genotypes.map: no file found": {"map": str(tmp_path / "lost.map")},
        "genotypes.map: names several": {"map": str(tmp_path / "*.bim")},
    }.items():
        (error,) = check(**keys).errors
        assert message in error


def test_limits_that_nothing_passes(people, tmp_path):
    names, counts = calls(people)
    for message, faulty in {
        "min_call_rate: no marker": np.where(np.arange(len(names))[:, None] % 2, counts, -1),
        "min_frequency: no marker": 0 * counts,
    }.items():
        write_batch(tmp_path / "genotypes.bed", names, faulty)
        with pytest.raises(InputError, match=message):
            people.run()


def test_validate_compares_two_single_steps(people):
    for record in people.records:
        record["year"] = 2018 if int(record["animal"][1:]) >= 45 else 2017
    result = canonblup.validate(people.model, cut="year=2018", **people.frames(), **TIGHT)
    early = people.copy()
    early.records = [record for record in people.records if record["year"] < 2018]
    table = result.animals
    base = sorted({r["animal"] for r, _ in early.dense().observations})
    for side, data in {"partial": early, "whole": people}.items():
        reference = data.dense()
        values = dict(zip(reference.animals, reference.solve()[0], strict=True))
        expected = np.array([values[a] for a in table["animal"]])
        expected -= np.mean([values[a] for a in base], axis=0)
        error = table.select(f"{trait}_{side}" for trait in TRAITS).to_numpy() - expected
        assert np.abs(error / people.deviations()).max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("jacobi", "block", "diagonal")),
        {"trait_models": "duplication"},
        {"reduced": True},
    ],
    ids=str,
)
def test_options_that_cannot_take_genotypes(options, people):
    with pytest.raises(InputError, match="cannot be used with genotypes. Leave the option out"):
        people.run(**options)


GROUPS = {"groups": ["G0", "G1"]}
FAULTS = {
    "inbreeding: cannot be false with genotypes": {"pedigree": {"inbreeding": False}},
    "genotypes.path: is missing": {"genotypes": {}},
    "data frame: the table has no markers": {"genotypes": {"path": pl.DataFrame({"a": [1]})}},
    "genotypes.frequencies: cannot be 0.4": {"genotypes": {"path": "a.bed", "frequencies": 0.4}},
    "genotypes.polygenic": {"genotypes": {"path": "a.bed", "polygenic": 1.5}},
    "'frequency' is the name of another": {"traits": ["y1", "frequency"]},
    "needs groups": {"pedigree": {"group_relationships": RELATED}},
    "in place of 'group_variance'": {
        "pedigree": GROUPS | {"group_relationships": RELATED, "group_variance": 1.0}
    },
    "cannot be used with 'group_by'": {
        "pedigree": {"group_by": ["born"], "group_relationships": RELATED}
    },
    "group_relationships: .*2": {"pedigree": GROUPS | {"group_relationships": [[0.5]]}},
    "group_relationships: .*definite": {
        "pedigree": GROUPS | {"group_relationships": [[0.5, 0.6], [0.6, 0.5]]}
    },
    "leaves no Mendelian": {"pedigree": GROUPS | {"group_relationships": [[2, 0], [0, 1]]}},
    r"Add \[genotypes\]": {
        "pedigree": GROUPS | {"group_relationships": "genotypes"},
        "genotypes": None,
    },
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_of_the_model(message, people):
    people.model = {
        key: of for key, of in (people.model | FAULTS[message]).items() if of is not None
    }
    with pytest.raises(InputError, match=message):
        people.run()


# Metafounders


def test_estimated_relationships_are_those_of_the_base_frequencies(tmp_path):
    """Those are 8 times the mean product of the frequencies less a half."""
    random, markers = np.random.default_rng(0), 3000
    common = random.uniform(0.1, 0.9, markers)
    base = {name: random.beta(8 * common, 8 * (1 - common)) for name in ("G0", "G1")}
    parents = {f"a{k}": (f"G{k // 2 % 2}",) * 2 for k in range(120)}
    for k in range(120, 360):
        parents[f"a{k}"] = tuple(f"a{2 * random.integers(k // 2) + sex}" for sex in (0, 1))
    people, gametes = family(parents, 1), {}
    for animal, pair in parents.items():
        gametes[animal] = [
            random.random(markers) < base[parent]
            if parent in base
            else np.choose(random.integers(2, size=markers), gametes[parent])
            for parent in pair
        ]
    people.genotypes = {name: np.sum(gametes[name], axis=0) for name in list(parents)[120:]}
    write_genotypes(people, tmp_path / "genotypes.bed")
    people.model["pedigree"] = GROUPS | {"group_relationships": "genotypes"}
    people.model["genotypes"]["min_frequency"] = 0.0
    result = people.run()
    estimate = result.summary["metafounders"]["relationships"]
    centred = np.array(list(base.values()))[:, result.markers["used"].to_numpy()] - 0.5
    np.testing.assert_allclose(estimate, 8 * centred @ centred.T / centred.shape[1], atol=0.01)
    people.model["pedigree"]["group_relationships"] = estimate
    assert people.error(result.breeding_values) < 1e-3


def test_estimated_relationships_equal_their_own_block_of_h(shared):
    folder = shared / "cases/metafounders"
    model = tomllib.loads((folder / "model.toml").read_text())
    for table in ("pedigree", "records", "genotypes"):
        model[table]["path"] = folder / model[table]["path"]
    model["pedigree"]["group_relationships"] = "genotypes"
    groups, estimate = canonblup.run(model).summary["metafounders"].values()

    names = np.loadtxt(folder / "genotypes.fam", str)[:, 1]
    bits = np.unpackbits(np.fromfile(folder / "genotypes.bed", np.uint8)[3:], bitorder="little")
    codes = bits.reshape(-1, len(names) + -len(names) % 4, 2)[:, : len(names)] @ [1, 2]
    names, _, counts = controlled(
        {}, dict(zip(names, np.array([2, -1, 1, 0])[codes.T], strict=True))
    )
    parents = {row[0]: row[1:3] for row in pl.read_csv(folder / "pedigree.csv").rows()}
    a = with_metafounders(list(parents), groups, parents, estimate)
    typed = [list(parents).index(name) for name in names]
    a22, g = a[np.ix_(typed, typed)], 2 * (counts - 1) @ (counts - 1).T / counts.shape[1]
    regression = np.linalg.solve(a22, a[typed, -len(groups) :])
    assert np.abs(regression.T @ (g - a22) @ regression).max() < 1e-4
