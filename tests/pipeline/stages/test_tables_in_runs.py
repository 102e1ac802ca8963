"""Untidy tables give the breeding values of tidy ones, and doubtful ones a warning."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import canonblup
from canonblup.io.model.reading import load_model
from canonblup.stages.ingest.lookalikes import missing_codes
from populations import population


def warnings_of(case):
    return "\n".join(case.run().summary["warnings"])


def rename(rows, change, roles=("animal", "sire", "dam")):
    for row in rows:
        row.update({role: change(row[role]) for role in roles if row.get(role)})


def test_partitions_that_differ_in_every_way(tmp_path):
    case = population(2, ["gaps", "trait_effects"])
    rename(case.pedigree + case.records, lambda name: str(100 + int(name[1:])))
    records = case.frames()["records"]
    records[:8].cast({"animal": pl.Int32, "herd": pl.Float32}).write_parquet(tmp_path / "a")
    second = records[8:16].select(records.columns[::-1]).cast({"season": pl.Float64})
    second.rename(str.upper).write_csv(tmp_path / "b", separator=";", decimal_comma=True)
    records[16:].cast({"animal": pl.Float64}).write_csv(tmp_path / "c", separator="\t")
    records[:0].write_parquet(tmp_path / "d")
    records[:0].write_csv(tmp_path / "e")
    (tmp_path / "0").touch()
    pedigree = case.frames()["pedigree"].cast(pl.Float64)
    result = canonblup.run(case.model, pedigree=[pedigree[:0], pedigree], records=tmp_path)
    assert case.error(result.breeding_values) < 1e-3


@pytest.mark.parametrize("code", ["0", "NA", "-1"])
def test_a_listed_group_is_not_an_unknown_parent(code):
    case = population(3, ["groups"])
    untidy = case.copy()
    rename(untidy.pedigree, lambda name: {"G0": code, "G1": "5.0"}.get(name, name))
    untidy.pedigree.append({"animal": "5", "sire": "0", "dam": "0"})
    untidy.model["pedigree"]["groups"] = [code, 5.0]
    assert case.error(untidy.run().breeding_values) < 1e-3


def test_the_base_matches_a_whole_float():
    case = population(1)
    case.model["base"] = {"column": "born", "value": "2001.0"}
    for row in case.pedigree:
        row["born"] = float(row["born"])
    base = [row["animal"] for row in case.pedigree if row["born"] == 2001]
    values = case.run().breeding_values.filter(pl.col("animal").is_in(base))
    assert values["y1"].mean() == pytest.approx(0, abs=1e-9)


def test_a_changed_option_reads_the_file_again(tmp_path):
    (tmp_path / "r.csv").write_text("animal;y\na;1.500\nb;2.500\n")
    pedigree = pl.DataFrame({"animal": ["a", "b"], "sire": None, "dam": None})
    model = {"traits": "y", "genetic": {"covariance": 1}, "residual": {"covariance": 1}}
    for mark, expected in ((".", 0.25), (",", 250)):
        model["records"] = {"path": str(tmp_path / "r.csv"), "decimal": mark}
        result = canonblup.run(model, pedigree=pedigree, store=tmp_path / "store")
        assert result.breeding_values["y"].to_list() == pytest.approx([-expected, expected])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda name: f"00{name}", r"only by leading zeros \('00a\d+' and 'a\d+'\)"),
        (str.upper, "only by case"),
        (lambda name: f"2.{name[1:]}E+14", "scientific notation: a spreadsheet"),
    ],
)
def test_ids_that_just_fail_to_match(change, cause):
    case = population(1)
    rename(case.records[:1], change)
    assert pl.Series([warnings_of(case)]).str.contains(cause).item()
    rename(case.records[1:], change)
    with pytest.raises(canonblup.InputError, match=cause):
        case.run()


def test_doubtful_parents_and_levels():
    case = population(1, ["trait_effects"])
    untidy = case.copy()
    for row in untidy.pedigree:
        row["sire"] = row["sire"] or "-999"
    assert "'-999' are taken as animals" in warnings_of(untidy)
    untidy.model["pedigree"]["missing"] = [-999]
    assert case.error(untidy.run().breeding_values) < 1e-3

    untidy.pedigree[0]["dam"] = "A1"
    pens = ["P1", "n/a", "2020-03-01", "1.3.2020", "1.5", "1,50"]
    for record, pen in zip(untidy.records, pens, strict=False):
        record["pen"] = pen
    warnings = warnings_of(untidy)
    for doubt in (
        "case ('A1' and 'a1')",
        "'P1' and 'p1'",
        "'n/a' is fitted",
        "several styles",
        "one number",
    ):
        assert doubt in warnings


def test_zero_stays_a_value_with_a_warning():
    case = population(1)
    assert not warnings_of(case)
    case.records[2]["y1"] = 0.0
    result = case.run()
    assert case.error(result.breeding_values) < 1e-3
    assert (
        "'y1' is zero in 1 record(s), first in data frame, row 3" in result.summary["warnings"][0]
    )


def test_what_looks_like_a_missing_code():
    random = np.random.default_rng(1)
    centred, scores = random.normal(size=500), random.integers(0, 3, 500).astype(float)
    for values in (centred, centred.round(1), scores, scores > 1, 999 + 9 * centred, scores - 1):
        assert missing_codes(values.astype(float), False) == []
    assert missing_codes(np.append(scores, -999), False) == [-999]
    assert missing_codes(np.append(centred, [0] * 300), False) == [0]
    assert missing_codes(np.append(250 + 30 * centred, [0, 9999]), False) == [9999, 0]


@pytest.mark.parametrize("shape", ["dams", "selfing"])
def test_a_chain_of_100_000_generations(shape, monkeypatch):
    monkeypatch.setattr("canonblup.solvers.model.effects._UNROLLED_FROM", np.inf)
    animal = pl.int_range(100_000, 0, -1, eager=True)
    sire = animal - 1 if shape == "selfing" else None
    pedigree = pl.DataFrame({"animal": animal, "sire": sire, "dam": animal - 1})
    model = {"traits": "y", "genetic": {"covariance": 1}, "residual": {"covariance": 1}}
    records = pl.DataFrame({"animal": [1, 2], "y": [0.0, 6.0]})
    values = canonblup.run(model, pedigree=pedigree, records=records).breeding_values.reverse()
    # By hand, from the two records: A is [[1, 1/2], [1/2, 1]], or [[1, 1], [1, 3/2]] with selfing.
    first, last_inbreeding = ([0, 1.2], 1) if shape == "selfing" else ([-1, 1], 0)
    assert values["y"][:2].to_list() == pytest.approx(first, abs=1e-3)
    assert values["inbreeding"][-1] == pytest.approx(last_inbreeding)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_as_editors_save_them(tmp_path, encoding):
    path = population(1).write(tmp_path)
    expected = load_model(path).spec
    path.write_bytes(f"# Süd\n{path.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert load_model(path).spec == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"traits = {[f'y{j}' for j in range(61)]}", "61 entries, and the limit is 60"),
        ("[fixed.age]\ncovariate = 'age'\ndegree = 11", "degree.*10"),
        ("#" * 10_000_001, "10,000,000 bytes"),
        ("a = " + "[" * 100_000, "not valid TOML"),
        ("[records]\nencoding = 'hex'", "'hex' is no encoding"),
        ("[records]\ndelimiter = ';;'", "one sign"),
        ('[records]\npath = "C:\\data"', "backslashes"),
    ],
    ids=lambda text: text[:20],
)
def test_limits_of_the_model_file(tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(canonblup.InputError, match=message):
        load_model(tmp_path / "model.toml")


METHANE = "animal herd HYS parity ACC lact_week avgCH4 speaks npeaks avgCO2 ratio CH4gr MeI peID"
GRYPHONS = {"path": "gryphonped.csv", "animal": "id", "sire": "father", "dam": "mother"}
RAW = [
    ("sim_gryphon", "bwt", GRYPHONS, {"path": "gryphon.csv"}, "records.csv"),
    ("sim_gryphon", "laydate", GRYPHONS, {"path": "gryphonRM.txt"}, "records_repeated.csv"),
    (
        "pic_pig",
        "t1",
        {"path": "pedigree.txt", "animal": "ID"},
        {"path": "phenotypes.txt", "animal": "ID"},
        "records.csv",
    ),
    (
        "methane_cows",
        "avgCH4",
        {"path": "ped.ped", "names": ["animal", "sire", "dam"]},
        {"path": "dat.dat", "names": METHANE.split()},
        "records.csv",
    ),
]


@pytest.mark.parametrize(("name", "trait", "pedigree", "records", "twin"), RAW)
def test_raw_files_give_the_result_of_their_twins(shared, name, trait, pedigree, records, twin):
    folder = shared / "data" / name
    model = {"traits": trait, "genetic": {"covariance": 1}, "residual": {"covariance": 2}}
    clean = canonblup.run(model, pedigree=folder / "pedigree.csv", records=folder / twin)
    for key, table in (("pedigree", pedigree), ("records", records)):
        model[key] = table | {"path": str(folder / "raw" / table["path"])}
    assert_frame_equal(canonblup.run(model).breeding_values, clean.breeding_values)


def test_ids_that_are_read_in_pieces(monkeypatch, tmp_path):
    case = population(2, ["groups"], animals=90)
    whole = case.run()
    monkeypatch.setattr("canonblup.stages.ingest.parts.ROWS", 11)
    monkeypatch.setattr("canonblup.stages.publish.animals.SLICE_ROWS", 7)
    assert case.run(out=tmp_path).breeding_values.equals(whole.breeding_values)
