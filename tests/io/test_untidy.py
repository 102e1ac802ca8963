"""Files as people keep them give the right values, a warning, or a refusal with the cause."""

import datetime
import decimal
import re
import shutil
import tomllib
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_tables import read_table
from tiers import slow

import canonblup
from canonblup import import_blupf90
from canonblup.io.tables.reader import Wanted
from populations import population

FAULTS = Path(__file__).parents[1] / "fixtures" / "faults"


def model_of(name, tmp_path, **pedigree):
    folder = shutil.copytree(FAULTS / name, tmp_path / name)
    model = tomllib.loads((folder / "model.toml").read_text())
    for table in ("pedigree", "records"):
        model[table]["path"] = folder / model[table]["path"]
    model["pedigree"] |= pedigree
    return model


def value(result, animal):
    return result.breeding_values.filter(animal=animal).row(0)[1]


def warnings(result):
    return "\n".join(result.summary["warnings"])


@pytest.mark.parametrize(
    ("name", "keys", "animal", "right", "warning"),
    [
        ("backup_file", {}, "6", -1.0973, r"backups: .*b\.csv~"),
        ("unfinished_upload", {}, "6", -1.0973, r"unfinished.*b\.csv\.part"),
        ("underscore_file", {}, None, None, r"_2024\.csv"),
        ("cut_off", {}, None, None, r"b\.csv, row 4.*cut off(?s:.*)gross outlier 31"),
        ("date_styles", {}, None, None, "'04/03/2022' and '4/3/2022' may be one day"),
        ("error_cell", {}, None, None, "row 2: error cell: 'weight' is #DIV/0!"),
        ("id_zero", {"unknown": ["-1"]}, "6", 1.452, "^$"),
        ("negative_parents", {}, None, None, "'-2', '-3'.*'missing'.*'groups'"),
        ("negative_parents", {"groups": ["-2", "-3"]}, "7", 1.648, "^$"),
        ("r_exponent", {}, "100000", 0.101, "probably one.* R writes"),
        ("r_row_names", {}, "A1", 0.101, "^$"),
        ("hash_header", {}, "A1", 0.101, "^$"),
        ("dams_only", {"sire": ""}, "T1", 0.3607, "^$"),
        ("pattern_name", {}, "6", -1.0973, "^$"),
    ],
)
def test_fault(name, keys, animal, right, warning, tmp_path):
    result = canonblup.run(model_of(name, tmp_path, **keys))
    assert re.search(warning, warnings(result))
    assert result.problems.height == (name == "error_cell")
    if name == "dams_only":
        a = np.kron(np.eye(2), [[1, 0.25], [0.25, 1]])
        y = np.array([4.1, 5.3, 3.2, 2.9])
        right = (2 * a @ np.linalg.solve(2 * a + np.eye(4), y - y.mean()))[0]
    if animal:
        assert value(result, animal) == pytest.approx(right, abs=6e-4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("id_zero", r"animal '0' has a row.*unknown = \[\"-1\"\]"), ("dams_only", 'sire = ""')],
)
def test_refusal(name, cause, tmp_path):
    with pytest.raises(canonblup.InputError, match=cause):
        canonblup.run(model_of(name, tmp_path))


def test_the_heritability_at_the_mean_weight(tmp_path):
    found = canonblup.reml(model_of("tiny_weights", tmp_path))
    share = found.summary["heritability_at_mean_weight"]["y"]
    assert share["estimate"] == pytest.approx(0.382, abs=6e-4)
    assert "y 0.382" in warnings(found)


@pytest.mark.parametrize(
    ("name", "note", "right"),
    [
        ("blupf90_level_zero", "read as a level", {"A1": -0.0333, "A2": 0.3789}),
        ("blupf90_no_covariances", "default is used", {"A1": 0.1025}),
        ("blupf90_options", "remove_all_missing(?s:.*)saveAinvOrig", {"A1": 0.1025}),
        ("blupf90_pruned_conflict", "conflicting rows", {"A1": 0.1025}),
    ],
)
def test_import(name, note, right, tmp_path):
    done = import_blupf90(FAULTS / name / "renum.par", out=tmp_path)
    assert re.search(note, "\n".join(done.notes))
    path = tmp_path / "model.toml"
    if "conflict" in name:
        with pytest.raises(canonblup.InputError, match="Z9"):
            canonblup.run(path)
        path.write_text(path.read_text().replace("[pedigree]", "[pedigree]\nrepair = true"))
    result = canonblup.run(path)
    assert {animal: value(result, animal) for animal in right} == pytest.approx(right, abs=1e-4)


def test_arctic_charr_imports_as_its_authors_wrote_it(shared, tmp_path):
    done = import_blupf90(shared / "data/arctic_charr/SexLimited/renumFM.par", out=tmp_path)
    assert done.records == 1651
    assert any("-999 in column 2" in note for note in done.notes)


@slow
@pytest.mark.parametrize("name", ["^y$", "*", "^.*$", "a.b", "year(x)", "{}"])
def test_any_text_is_a_name(name, tmp_path):
    herd = population(1, ["covariates", "random"])
    right = herd.run().breeding_values.to_numpy()
    for old in ("y1", "age", "litter", "animal"):
        case, rename = herd.copy(), lambda text, old=old: name if text == old else text
        case.model["records"]["animal"] = rename("animal")
        case.model["traits"] = [*map(rename, case.model["traits"])]
        case.model["fixed"]["age"]["covariate"] = rename("age")
        case.model["random"]["litter"]["columns"] = [rename("litter")]
        for effect in (case.model["fixed"]["age"], case.model["random"]["litter"]):
            effect["traits"] = [*map(rename, effect["traits"])]
        case.records = [{rename(key): v for key, v in row.items()} for row in case.records]
        path, out = case.write(tmp_path), tmp_path / "out"
        np.testing.assert_array_equal(
            canonblup.run(path, out=out, csv=True, store=tmp_path / old).breeding_values, right
        )
        case.records.pop()
        assert case.run(out=out, store=tmp_path / old).summary["comparison"]["movers"]
        if old == "y1":
            assert case.run(reliability="approximate", out=out).summary["converged"]
            cut = canonblup.validate(case.model, **case.frames(), cut="season=1", out=out, csv=True)
            assert name in cut.summary["statistics"]


def test_two_files_with_the_same_records_are_an_error(tmp_path):
    herd = population(1)
    records = herd.frames()["records"]
    records.write_csv(tmp_path / "a.csv")
    records.reverse().write_parquet(tmp_path / "b.parquet")
    with pytest.raises(canonblup.InputError, match=r"b\.parquet holds the very same.*a\.csv"):
        canonblup.run(herd.model, **herd.frames() | {"records": tmp_path})


def test_the_scores_of_two_visits_may_agree(tmp_path):
    herd = population(1, ["permanent"])
    for record in herd.records:
        record |= {trait: float(round(record[trait]) % 2) for trait in herd.model["traits"]}
    visit = herd.frames()["records"]
    for day in (1, 2):
        visit.with_columns(visit=day).write_csv(tmp_path / f"{day}.csv")
    frames, herd.records = (
        herd.frames() | {"records": tmp_path},
        [dict(r) for r in herd.records * 2],
    )
    result = canonblup.run(herd.model, **frames)
    assert herd.error(result.breeding_values) < 1e-3
    assert "1.csv in every column of the model" in warnings(result)
    shutil.copy(tmp_path / "1.csv", tmp_path / "3.csv")
    with pytest.raises(canonblup.InputError, match="3.csv holds the very same records"):
        canonblup.run(herd.model, **frames)


def test_run_warns_of_what_can_spoil_a_result(tmp_path):
    herd = population(1)
    herd.records[3]["y1"] *= 10
    herd.records.append(herd.records[5])
    next(row for row in herd.pedigree if row["animal"] == "a29")["born"] = 1990
    first, again = (warnings(herd.run(out=tmp_path)) for _ in range(2))
    for finding in ("gross outlier", "has a duplicate", "no permanent effect", "born before"):
        assert finding in first
        assert finding in again
        assert finding in (tmp_path / "report.html").read_text()


def test_sound_data_that_look_odd_get_no_warning():
    random, count = np.random.default_rng(1), 20_000
    records = pl.DataFrame(
        {
            "animal": np.arange(count) // 4 + 1,
            "cells": random.lognormal(4, 1.3, count),
            "ill": random.random(count) < 0.03,
        }
    )
    for trait in ("cells", "ill"):
        model = {"traits": trait, "genetic": {"covariance": 1}, "residual": {"covariance": 1}}
        model["random"] = {"permanent": {"columns": "animal", "covariance": 1}}
        model["pedigree"] = {"sire": "", "dam": ""}
        assert not warnings(canonblup.run(model, pedigree=records[::4], records=records))


@pytest.mark.parametrize(
    ("levels", "twins"),
    [
        (["2022-03-04", "44624"], True),
        (["4-Mar-22", "04.03.2022"], True),
        (["20220304", "3/4/2022"], True),
        (["13/03/2022", "03/13/2022"], True),
        (["04/03/2022", "03/04/2022"], False),
        (["2022-03-04 06:00:00", "2022-03-04 18:00:00"], False),
        (["44624", "44625"], False),
    ],
)
def test_two_spellings_of_a_day(levels, twins):
    herd = population(1)
    herd.model["fixed"] = {"test": {"columns": ["region", "day"]}}
    for k, record in enumerate(herd.records):
        record["day"] = levels[k % 2]
    assert ("may be one day" in warnings(herd.run())) == twins


def read(tmp_path, text, **options):
    (tmp_path / "t").write_text(text)
    _, values, found = read_table("t", tmp_path, Wanted(("animal",), (), ("y",)), **options)
    return values, "\n".join(found)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("# from the lab\n# animal y\n# don't \"edit\na 1.5\n# more\nb 2.5\n#\n", "^$"),
        ("#\tanimal\ty\na\t1.5\nb\t2.5\n", "^$"),
        ("# animal and y, in kg\nanimal,y\na,1.5\n# herd two, spring\nb,2.5\n", "^$"),
        ("# animal y\n1 a 1.5\n2 b 2.5\n", "^$"),
        ("animal y\na 1.5\n# c 9.5\nb 2.5\n", "row 3.*left out as a comment"),
        ('"animal","y"\n"1","a",1.5\n"2","b",2.5\n', "^$"),
        ('"animal"\t"y"\n"x"\t"a"\t1,5\n"z"\t"b"\t2,5\n', "^$"),
        ("animal y\n3 a 1.5\n7 b 2.5\n", "row name"),
        ("animal,y\na,1.5\nb,2.5", "^$"),
    ],
)
def test_comments_and_row_names(tmp_path, text, warning):
    values, found = read(tmp_path, text)
    assert values == [("a", 1.5), ("b", 2.5)]
    assert re.search(warning, found)


def test_what_only_looks_like_a_comment_or_a_row_name(tmp_path):
    assert read(tmp_path, "animal,y\n#1,1.5\n#2,2.5\n") == ([("#1", 1.5), ("#2", 2.5)], "")
    assert read(tmp_path, "# note\na 1.5\n", names=["animal", "y"]) == ([("a", 1.5)], "")
    for text in ("animal,y\n1,1,5\n2,2,5\n", '"animal","y"\n"a",1,5\n"b",2,5\n'):
        with pytest.raises(canonblup.InputError, match="decimal comma"):
            read(tmp_path, text)


def test_no_row_or_column_is_lost_without_a_word(tmp_path):
    file, parents = tmp_path / "a", Wanted(ids=("animal", "sire", "dam"))
    file.write_text("animal,herd,y\n#1,10.5\n2,a,11.5\n3,a,12.5\n")
    with pytest.raises(canonblup.InputError, match="row 2: there are 2 field"):
        read_table(file)
    file.write_text("animal,sire,dam\nA1,S1,D1\n# A2,S1,D1\n# seen by Ann, Bob, Eve\nA3,S1,D1\n")
    rows, _, (warning,) = read_table(file, wanted=parents)
    assert rows == [2, 5]
    assert re.search("row 3: .*left out as a comment; 1 such", warning)
    file.write_text('"animal";"herd";"y"\n"1";"2";"10.5";"3"\n"2";"2";"11.5";"4"\n')
    assert "taken for a row name" in read_table(file)[2][0]


def test_a_changed_byte_in_parquet_with_checksums(tmp_path):
    table = pa.table({"animal": ["a"], "herd": ["h"], "y": [1.5]})
    options = {"compression": "none", "write_statistics": False, "write_page_checksum": True}
    pq.write_table(table, tmp_path / "t", **options)
    content = (tmp_path / "t").read_bytes()
    (tmp_path / "t").write_bytes(
        content.replace(np.float64(1.5).tobytes(), np.float64(2).tobytes())
    )
    with pytest.raises(canonblup.InputError, match="damaged.*checksum"):
        read_table("t", tmp_path)


NIGHT = datetime.datetime(2022, 3, 3, 18, 30, tzinfo=datetime.UTC)
TWELVE = pa.array([decimal.Decimal(12)])
TYPES = [
    *((pa.array([12]).cast(t), "12") for t in ("int8", "uint64", "float16", "float32", "string")),
    *((TWELVE.cast(t), "12") for t in (pa.decimal256(76, 38), pa.decimal128(9, 2))),
    *((TWELVE.cast(t), "12") for t in (pa.decimal64(9, 2), pa.decimal32(4, 0))),
    (pa.array([decimal.Decimal(10**45 + 1)], pa.decimal256(50, 0)), str(10**45 + 1)),
    *((pa.array(["12"], t), "12") for t in (pa.string_view(), pa.binary(), pa.binary(2))),
    (pa.array([12]).dictionary_encode(), "12"),
    (pa.array(["12"]).dictionary_encode(), "12"),
    (pa.RunEndEncodedArray.from_arrays([1], ["12"]), "12"),
    *((pa.array([NIGHT], pa.timestamp("s", z)), "2022-03-04") for z in ("+05:30", "Asia/Kolkata")),
    (pa.array([datetime.date(2022, 3, 4)], pa.date64()), "2022-03-04"),
    (pa.array([datetime.time(6)], pa.time32("s")), "06:00:00"),
    (pa.array([datetime.timedelta(2)]), "P2D"),
    (pa.array([uuid.UUID(int=12).bytes], pa.uuid()), str(uuid.UUID(int=12))),
    (pa.array([True]), "true"),
    (pa.nulls(1), None),
    (pa.array([[1]]), canonblup.InputError("type list")),
    (pa.array([(1, 2, 3)], pa.month_day_nano_interval()), canonblup.InputError("type month_day")),
    (pa.array([b"\xff"]), canonblup.InputError("not UTF-8")),
]


@pytest.mark.parametrize(("column", "level"), TYPES, ids=lambda v: str(getattr(v, "type", "")))
def test_each_type_of_arrow_is_read_or_refused_by_its_cause(column, level, tmp_path):
    y = pa.array([decimal.Decimal("1.234")], pa.decimal256(76, 38))
    table = pa.table({"animal": ["a"], "herd": column, "y": y, "unused": column})
    with pa.ipc.new_file(tmp_path / "file", table.schema) as file:
        file.write(table)
    with pa.ipc.new_stream(tmp_path / "stream", table.schema) as stream:
        stream.write(table)
    for source in (table, "file", "stream"):
        if isinstance(level, Exception):
            with pytest.raises(type(level), match=f"'herd'.*{level}"):
                read_table(source, tmp_path)
        else:
            assert read_table(source, tmp_path)[1:] == ([("a", level, 1.234)], [])


def test_periods_of_pandas_are_levels():
    frame = pd.DataFrame({"animal": ["a"], "herd": pd.PeriodIndex(["2022-03"], freq="M"), "y": 1})
    assert read_table(frame)[1] == [("a", "2022-03", 1.0)]
