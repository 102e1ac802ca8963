"""What the calls themselves say of their alleles and their animals, and where they say nothing."""

import shutil
import subprocess

import genotype_files
import numpy as np
import pytest
from genotyped import marker_list, write_genotypes
from test_genotypes import calls, family, found, listed, litters, warned

import canonblup
from canonblup import InputError
from canonblup.solvers.genomic.counted import Tally, counts_by_own_frequency, reversal


def sampled(random, frequencies, animals):
    copies = random.binomial(2 * animals, frequencies)
    return Tally(copies, np.full(len(frequencies), animals))


@pytest.mark.parametrize("markers", [400, 20_000])
@pytest.mark.parametrize("animals", [1, 3, 12, 500])
@pytest.mark.parametrize("drift", [0.001, 0.05, 0.3, 0.7, 0.95, None])
def test_lines_that_count_alike_raise_no_alarm(markers, animals, drift):
    """None stands for lines that have nothing in common."""
    random = np.random.default_rng(markers + animals)
    for shape in (0.4, 1, 5):
        common = np.clip(random.beta(shape, shape, markers), 0.01, 0.99)
        lines = random.beta(shape, shape, (2, markers))
        if drift:
            lines = random.beta(
                *(np.array([[common], [1 - common]]) * (1 / drift - 1)), (2, markers)
            )
        known = sampled(random, lines[0], 200).frequencies
        rarer = [np.where(known > 0.5, 1 - line, line) for line in (known, lines[1])]
        for ours, theirs in ((known, lines[1]), rarer):
            batch = sampled(random, theirs, animals)
            assert not (reversal(ours, batch.frequencies) or [0])[0]
            assert not counts_by_own_frequency(ours, batch)


@pytest.mark.parametrize(("animals", "share"), [(1, 1), (12, 1), (12, 0.5), (200, 0.15)])
def test_turned_markers_show(animals, share):
    random = np.random.default_rng(0)
    right = random.uniform(0.05, 0.95, 1000)
    batch = sampled(random, np.where(random.random(1000) < share, 1 - right, right), animals)
    assert reversal(sampled(random, right, 100).frequencies, batch.frequencies).share > 0.1


def in_batches(people, folder, ending, change=lambda counts: counts, markers=None):
    """The last 40 samples are a batch of their own, with `change` made to it."""
    (names, counts), paths = calls(people), [folder / f"{name}.{ending}" for name in "ab"]
    every = marker_list(counts.shape[1])
    genotype_files.write(paths[0], names[:-40], every, counts[:-40])
    genotype_files.write(paths[1], names[-40:], markers or every, change(counts[-40:]))
    people.model["genotypes"] = {"path": paths}
    return paths


@pytest.mark.parametrize("ending", ["txt", "bed"])
def test_a_turned_batch_is_refused_in_run_and_predict(ending, tmp_path):
    people = family(litters(), 600)
    paths = in_batches(people, tmp_path, ending)
    sound = people.run()
    assert sound.summary["warnings"] == canonblup.predict(sound, paths[1]).summary["warnings"] == []
    in_batches(people, tmp_path, ending, lambda counts: 2 - counts)
    for call in (people.run, lambda: canonblup.predict(sound, paths[1])):
        with pytest.raises(InputError, match=f"b.{ending}: the allele frequencies cannot agree"):
            call()


def test_a_few_markers_on_another_strand_are_named(tmp_path):
    people = family(litters(), 4000)
    in_batches(people, tmp_path, "bed", lambda n: np.where(np.arange(4000) % 20 == 2, 2 - n, n))
    assert warned(people.run(), "on another strand")


def test_one_batch_out_of_step_is_named(tmp_path):
    parents = {f"c{k}": (f"s{k // 10}", f"d{k // 5}") for k in range(120)}
    people = family(
        dict.fromkeys(sorted({*sum(parents.values(), ())}), (None, None)) | parents, 800
    )
    people.genotypes = {name: people.genotypes[name] for name in parents}
    in_batches(people, tmp_path, "bed", np.random.default_rng(0).permutation)
    (warning,) = people.run().summary["warnings"]
    assert "b.bed: the genotypes do not fit the pedigree" in warning


def test_a_parentage_panel_may_not_set_the_markers(tmp_path):
    people = family(litters(), 2000)
    in_batches(people, tmp_path, "bed", lambda counts: counts[:, :120], marker_list(120))
    with pytest.raises(InputError, match=r"only 120 of 2,000 .* 40 sample\(s\) of '.*b.bed'"):
        people.run()


def test_samples_that_are_much_filled_with_means_are_named(tmp_path):
    people = family(litters(), 1000)
    paths = in_batches(people, tmp_path, "bed", lambda counts: counts[:, :400], marker_list(400))
    shared = people.run()
    assert warned(shared, "Set impute = true")
    assert not warned(shared, "min_call_rate")
    people.model["genotypes"]["min_call_rate"] = 0.3
    filled = people.run()
    for result in (filled, canonblup.predict(filled, paths[1])):
        assert warned(result, "filled with means")
        assert listed(result, "genotype is filled").height == 40


def test_samples_of_two_animals_with_no_relative_to_decide(tmp_path):
    people = family(litters() | {"lone": (None, None)}, 600)
    names, counts = calls(people)
    write_genotypes(people, tmp_path / "a.bed")
    sound = people.run()
    other = np.random.default_rng(5).binomial(2, counts.mean(axis=0) / 2, (2, 600))
    again = genotype_files.write(
        tmp_path / "b.bed",
        ["lone", "c0", "c1"],
        marker_list(600),
        [*other, counts[names.index("c1")]],
    )
    people.model["genotypes"]["path"] = [again, tmp_path / "a.bed"]
    result = people.run()
    del people.genotypes["lone"]
    assert people.error(result.breeding_values) < 1e-3
    assert listed(result, "samples with one ID")["animal"].to_list() == ["lone", "c0", "lone"]
    predicted = canonblup.predict(sound, people.model["genotypes"]["path"])
    assert {*names} - {*predicted.breeding_values["animal"]} == {"lone", "c0"}


@pytest.mark.parametrize("single", ["sire", "dam"], ids=["mammals", "birds"])
@pytest.mark.parametrize("ending", ["raw", "bed"])
def test_sex_linked_markers_show_in_the_calls(single, ending, tmp_path):
    """Even offspring have one copy, like the `single` parent, and get it from the other."""
    people, random = family(litters(), 1000), np.random.default_rng(1)
    copies, other = {}, {"sire": "dam", "dam": "sire"}[single]
    singles = {row[single] for row in people.pedigree} | {f"c{k}" for k in range(0, 120, 2)}
    for row in people.pedigree:
        pair = random.random((2, 120)) < 0.4
        if row["sire"]:
            pair = [
                np.choose(random.integers(2, size=120), copies[row[other]]),
                copies[row[single]][0],
            ]
        copies[row["animal"]] = [pair[0], pair[0] if row["animal"] in singles else pair[1]]
        people.genotypes[row["animal"]][300:420] = np.sum(copies[row["animal"]], axis=0)
    people.pedigree[40 + 30] |= {"sire": "p11"}
    write_genotypes(people, tmp_path / f"a.{ending}")
    result = people.run()
    assert found(result, "parentage") == {("c30", "p11")}
    assert 110 <= result.summary["genotypes"]["sex_linked"] <= 125


def test_markers_in_one_place_under_other_names_are_named(tmp_path):
    people, markers = family(litters(), 600), marker_list(600)
    markers[:30] = [(f"rs{k}", a, b) for k, (_, a, b) in enumerate(markers[:30])]
    in_batches(people, tmp_path, "vcf", markers=markers)
    assert warned(people.run(), "30 marker(s) have the position of a known one but another name")


def rewrite(path, change):
    """`change` takes a marker's number and its line's fields, and returns lines of fields."""
    lines = path.read_text().splitlines()
    body = (new for k, line in enumerate(lines[2:]) for new in change(k, line.split("\t")))
    path.write_text("\n".join([*lines[:2], *map("\t".join, body), ""]))


def test_vcf_files_as_callers_write_them(tmp_path):
    people = family(litters(), 300, frequencies=np.full(300, 0.4))
    first, second = in_batches(people, tmp_path, "vcf")

    def odd(k, fields):
        fields[3:5] = fields[3].lower(), f"{fields[4].lower()},<NON_REF>"
        fields[8:] = ["GT:DP:FT", *(f"{call}:9:PASS" for call in fields[9:])]
        fields[9] = {0: "1/1:2:lowDP", 1: "0/2:9:PASS", 2: fields[9][:3]}.get(k, fields[9])
        split = [*fields[:4], "AT", *fields[5:9], *["0/0"] * (len(fields) - 9)]
        return [split, fields] if k == 5 else [fields]

    rewrite(second, odd)
    (tmp_path / "b.vcf.md5").write_text(f"{'0' * 32}  b.vcf\n")
    people.genotypes["c80"][:2] = -1
    people.model["genotypes"]["path"] = tmp_path
    result = people.run()
    assert people.error(result.breeding_values) < 1e-3
    (warning,) = result.summary["warnings"]
    assert "1 call(s) failed their filter FT" in warning

    rewrite(first, lambda _, f: [[*f[:4], "<NON_REF>", *f[5:7], f"END={f[1]}9", *f[8:]]])
    with pytest.raises(InputError, match="a.vcf, line 3: .* gVCF"):
        people.run()


def test_a_third_allele_in_the_first_batch_only(tmp_path):
    people = family(litters(), 300, frequencies=np.full(300, 0.4))
    paths = in_batches(people, tmp_path, "vcf")
    rewrite(paths[1], lambda k, f: [[*f[:4], f[4] + ",C" * (k == 0), *f[5:]]])
    people.model["genotypes"] = {"path": paths[::-1], "min_call_rate": 0.7}
    for name in list(people.genotypes)[-40:]:
        people.genotypes[name][0] = -1
    result = people.run()
    assert people.error(result.breeding_values) < 1e-3
    assert result.markers.select("allele", "other_allele", "used").row(0) == ("A", "G", True)
    (warning,) = result.summary["warnings"]
    assert "more than two alleles" in warning


def test_the_advice_on_plink_works_for_cattle(tmp_path):
    if not (plink := shutil.which("plink1.9") or shutil.which("plink")):
        pytest.skip("PLINK 1.9 is not installed")
    people = family(litters(), 300)
    (names, counts), places = calls(people), [(str(k // 10 + 1), k + 1) for k in range(300)]
    genotype_files.write(tmp_path / "a.bed", names, marker_list(300), counts, places)

    def follow(advice):
        command = [plink, *advice.split(), "--bfile", "a", "--out", "b"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    def refusal(name):
        people.model["genotypes"] = {"path": tmp_path / name}
        with pytest.raises(InputError) as error:
            people.run()
        return str(error.value)

    (tmp_path / "b.raw").write_text("FID IID\n")
    advice = refusal("b.raw").partition("with plink ")[2].rstrip(".")
    follow(advice)
    assert people.error(people.run().breeding_values) < 1e-3
    follow(advice.replace("A include-alt", "vcf"))
    assert "'herd_p0' are known ones with a family's name" in refusal("b.vcf")
    assert "--recode vcf-iid" in refusal("b.vcf")
    follow(advice.replace("A include-alt", "vcf-iid"))
    assert people.error(people.run().breeding_values) < 1e-3


def test_metafounders_that_occur_only_as_a_pair_are_named(tmp_path):
    parents = {f"p{k}": ("G0", "G1") if k % 2 else ("G2", "G2") for k in range(40)}
    people = family(litters() | parents, 600)
    write_genotypes(people, tmp_path / "a.bed")
    people.model["pedigree"] = {"groups": ["G0", "G1", "G2"], "group_relationships": "genotypes"}
    assert warned(people.run(), "cannot separate the metafounders 'G0', 'G1':")
    for row in people.pedigree:
        row["dam"] = "G0" if row["dam"] == "G1" else row["dam"]
    people.model["pedigree"]["groups"].remove("G1")
    assert not warned(people.run(), "cannot separate")


def own_rarer(counts):
    turned = counts.mean(axis=0) > 1
    return turned, np.where(turned, 2 - counts, counts)


@pytest.mark.parametrize("first", [50, 110])
def test_batches_that_name_their_own_rarer_alleles_are_sound(first, tmp_path):
    people = family(litters(), 3000, frequencies=np.linspace(0.02, 0.6, 3000) ** 1.25)
    (names, counts), paths = calls(people), [tmp_path / "a.bed", tmp_path / "b.bed"]
    for path, among in zip(paths, np.split(np.arange(160), [first]), strict=True):
        turned, given = own_rarer(counts[among])
        markers = zip(marker_list(3000), turned, strict=True)
        markers = [(m, b, a) if other else (m, a, b) for (m, a, b), other in markers]
        genotype_files.write(path, [names[k] for k in among], markers, given)
    people.model["genotypes"] = {"path": paths}
    assert people.error(people.run().breeding_values) < 1e-3


def test_a_cumulative_file_may_not_choose_its_alleles_anew(tmp_path):
    people = family(litters(), 3000)
    names, counts = calls(people)
    old, whole = tmp_path / "old.txt", tmp_path / "whole.txt"
    genotype_files.write(old, names[:90], marker_list(3000), own_rarer(counts[:90])[1])
    genotype_files.write(whole, names, marker_list(3000), own_rarer(counts)[1])
    people.model["genotypes"] = {"path": old}
    result = people.run()
    assert canonblup.predict(result, old).breeding_values.height == 90
    with pytest.raises(InputError, match="rarer in this file itself"):
        canonblup.predict(result, whole)


def test_parents_out_of_step_are_named_and_not_their_offspring(tmp_path):
    people = family(litters(), 2000)
    names, counts = calls(people)
    counts[:40] = np.roll(counts[:40], 1, axis=0)
    path = genotype_files.write(tmp_path / "a.bed", names, marker_list(2000), counts)
    people.model["genotypes"] = {"path": path, "drop_conflicts": True}
    kept = people.run().breeding_values.filter("genotyped")["animal"]
    assert {*names} - {*kept} == {f"p{k}" for k in (*range(10), *range(20, 40))}


def test_a_failed_sample_does_not_cost_the_good_one(tmp_path):
    people = family(litters() | {"lone": (None, None)}, 2000)
    write_genotypes(people, tmp_path / "a.bed")
    random = np.random.default_rng(0)
    failed = np.where(random.random(2000) < 0.5, -1, random.integers(3, size=2000))
    again = genotype_files.write(tmp_path / "b.bed", ["lone"], marker_list(2000), [failed])
    paths = people.model["genotypes"]["path"] = [again, tmp_path / "a.bed"]
    result = people.run()
    assert people.error(result.breeding_values) < 1e-3
    assert "lone" in canonblup.predict(result, paths).breeding_values["animal"]
