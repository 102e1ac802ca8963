"""Batches as laboratories send them: by chromosome, under their own IDs, and in several codings."""

import genotype_files
import numpy as np
import polars as pl
import pytest
from genotyped import genotyped, marker_list

import canonblup
from canonblup import InputError

MARKERS, TIGHT = marker_list(150), {"tolerance": 1e-11}


@pytest.fixture
def people(tmp_path):
    return genotyped(tmp_path, 1, ["gaps"])


def calls(people):
    return np.array(list(people.genotypes)), np.array(list(people.genotypes.values()))


def write_report(path, names, counts, codings):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(genotype_files.final_report(names, MARKERS, counts, codings)))
    return path


def test_a_file_for_each_chromosome(people, tmp_path):
    (names, counts), random = calls(people), np.random.default_rng(0)
    for week, animals in enumerate(np.array_split(np.arange(len(names)), 2)):
        for part, ending in zip(
            (slice(51), slice(51, 57), slice(57, None)), ("bed", "vcf", "raw"), strict=True
        ):
            order = random.permutation(animals)
            if ending == "vcf":  # one sample failed there
                counts[order[0], part], order = -1, order[1:]
            file = tmp_path / f"batches/{ending}{week}.{ending}"
            genotype_files.write(file, names[order], MARKERS[part], counts[order, part])
    people.genotypes = dict(zip(names.tolist(), counts, strict=True))
    people.model["genotypes"] |= {"path": str(tmp_path / "batches"), "polygenic": 0.0}
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    assert (result.summary["genotypes"]["samples"], result.summary["genotypes"]["repeated"]) == (
        len(names),
        0,
    )
    both = canonblup.predict(result, tmp_path / "batches").breeding_values.join(
        result.breeding_values, "animal"
    )
    assert both.height == result.summary["genotypes"]["animals"]
    assert (both["y1"] - both["y1_right"]).abs().max() < 1e-6 * people.deviations()[0]


@pytest.mark.parametrize("order", [1, -1])
def test_a_report_is_read_in_the_coding_of_the_other_batches(order, people, tmp_path):
    names, counts = calls(people)
    old = genotype_files.write(tmp_path / "old.bed", names[:-9], MARKERS, counts[:-9])
    new = write_report(tmp_path / "new.txt", names[-9:], counts[-9:], ["AB", "Top"])
    people.model["genotypes"]["path"] = [old, new][::order]
    result = people.run(**TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    assert canonblup.predict(result, new).summary["warnings"] == []
    write_report(new, names[-9:], counts[-9:], ["AB"])
    with pytest.raises(InputError, match="coding A/[BC]"):
        people.run()


def test_a_data_frame_and_its_reruns(people, tmp_path):
    def run():
        names, counts = calls(people)
        table = pl.DataFrame(counts, [name for name, *_ in MARKERS]).with_columns(animal=names)
        people.model["genotypes"]["path"] = table
        result = people.run(store=tmp_path / "store")
        assert people.error(result.breeding_values) < 1e-3
        assert canonblup.predict(result, table[2:9]).breeding_values.height == 7
        return result.summary["start"]

    assert run() != run() == "stored result"
    next(iter(people.genotypes.values()))[:50] = 1
    assert run() != "stored result"


def test_the_laboratory_s_ids(people, tmp_path):
    (names, counts), path = calls(people), tmp_path / "samples.csv"
    given = np.roll(names[5:], 1)  # each is another animal's ID
    write_report(tmp_path / "batches/a.txt", given, counts[5:], ["Top"])
    genotype_files.write(tmp_path / "batches/b.bed", names[:5], MARKERS, counts[:5])
    people.model["genotypes"] |= {"path": str(tmp_path / "batches"), "samples": str(path)}
    table = pl.DataFrame({"sample": given, "animal": names[5:]})

    def run(table):
        table.write_csv(path)
        return people.run(out=tmp_path / "out")

    assert "a.txt: 1 sample(s)" in " ".join(run(table[1:]).summary["warnings"])
    result = run(table)
    assert people.error(result.breeding_values) < 1e-3
    assert "samples changed" in result.summary["reasons"]

    new = write_report(tmp_path / "new.txt", ["S1"], counts[:1], ["Top"])
    pl.concat([table, pl.DataFrame({"sample": "S1", "animal": "calf"})]).write_csv(path)
    own = pl.DataFrame({"sample": "S1", "animal": "heifer"})
    for samples, expected in ((None, "calf"), (own, "heifer")):
        found = canonblup.predict(tmp_path / "out", new, samples=samples)
        assert found.breeding_values["animal"].to_list() == [expected]
    with pytest.raises(
        InputError, match=f"row {len(table) + 2}: the sample .* is of 'x', but in row 2"
    ):
        run(pl.concat([table, table[:1].with_columns(animal=pl.lit("x"))]))


def test_named_sex_chromosomes_make_no_conflicts(tmp_path):
    """The calls do not show them where the sons' are heterozygous too."""
    people = genotyped(tmp_path, 1, [], markers=600)
    names, counts = calls(people)
    counts[:, :250] = np.random.default_rng(0).integers(3, size=(len(names), 250))
    places = [("chr2" if k < 250 else "chr5", k + 1) for k in range(600)]
    genotype_files.write(tmp_path / "genotypes.bed", names, marker_list(600), counts, places)
    assert people.run().summary["genotypes"]["conflicts"] > 5
    people.model["genotypes"]["sex_chromosomes"] = [2, "W"]
    summary = people.run().summary
    assert summary["genotypes"]["conflicts"] == 0
    assert "no marker lies on 'W'" in " ".join(summary["warnings"])
