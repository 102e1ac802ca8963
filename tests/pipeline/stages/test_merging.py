"""Rows of several tables that make one record."""

import polars as pl
import pytest

import canonblup
from canonblup import InputError
from populations import population


@pytest.fixture
def herd():
    herd = population(1, ["gaps", "repeated", "permanent", "weights", "covariates"], animals=40)
    herd.model["fixed"]["herd"] = {}
    for number, record in enumerate(herd.records):
        record["visit"] = number % 7
    return herd


def apart(herd, folder):
    """Each file has some columns, and the second its rows in another order."""
    rows = herd.frames()["records"]
    rows.select("animal", "visit", "y1", "herd", "w").write_csv(folder / "a.csv", separator=";")
    rows.select("visit", "animal", "y2", "herd").reverse().write_parquet(folder / "b.parquet")
    rows.select("animal", "visit", "age", "size", "sex").write_csv(folder / "c.csv")
    herd.model["records"]["merge_by"] = ["animal", "visit"]
    return {"pedigree": herd.frames()["pedigree"], "records": folder}


@pytest.mark.parametrize("copies", [8, 100_000])
def test_tables_with_their_own_columns_give_the_joined_result(herd, tmp_path, copies, monkeypatch):
    monkeypatch.setattr("canonblup.stages.ingest.merging._COPIES", copies)
    tables = apart(herd, tmp_path)
    result = canonblup.run(herd.model, **tables, memory="1GB")
    assert herd.error(result.breeding_values) < 1e-3
    assert result.summary["records"] == len({id(r) for r, _ in herd.dense().observations})


def test_a_change_in_one_file_reaches_the_records_of_another(herd, tmp_path):
    (lake := tmp_path / "lake").mkdir()
    tables = apart(herd, lake)
    canonblup.run(herd.model, **tables, store=tmp_path / "store")
    herd.records[0]["y2"] *= 1.2
    tables = apart(herd, lake)
    result = canonblup.run(herd.model, **tables, store=tmp_path / "store")
    assert herd.error(result.breeding_values) < 1e-3
    assert result.summary["comparison"]["records_corrected"] == 1


def test_rows_without_a_key_stay_apart(herd):
    herd.model["records"]["merge_by"] = "visit"
    for record in herd.records:
        record["visit"] = None
    assert herd.error(herd.run().breeding_values) < 1e-3


def test_two_values_and_absent_columns_are_errors(herd, tmp_path):
    tables = apart(herd, tmp_path)
    (tmp_path / "d.csv").write_text("animal,visit,herd\nx,0,1\na0,0,99\n")
    words = r"a.csv, row 2 has '\d' for 'herd' of 'a0', '0', but .*d.csv, row 3 has '99'"
    with pytest.raises(InputError, match=words):
        canonblup.run(herd.model, **tables)
    (error,) = canonblup.check(herd.model, **tables).errors
    assert "add a column that tells them apart" in error
    (tmp_path / "d.csv").write_text("animal,herd\na0,1\n")
    with pytest.raises(InputError, match="d.csv: there is no column 'visit'"):
        canonblup.run(herd.model, **tables)
    assert len(canonblup.check(herd.model, **tables).errors) == 1
    for name in ("c.csv", "d.csv"):
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match=r"no file has the column\(s\) 'age', 'sex', 'size'"):
        canonblup.run(herd.model, **tables)


@pytest.mark.parametrize(("covariance", "by_sex"), [(0.0, False), (0.5, True)])
def test_no_warning_where_nothing_is_lost(covariance, by_sex):
    rows = [
        {"animal": f"a{k if by_sex else k // 2}", "y1" if k % 2 else "y2": k % 5 + 0.5}
        for k in range(40)
    ]
    model = {"traits": ["y1", "y2"], "genetic": {"covariance": [[1, 0.5], [0.5, 1]]}}
    model["residual"] = {"covariance": [[1, covariance], [covariance, 1]]}
    assert canonblup.run(model, records=pl.DataFrame(rows)).summary["warnings"] == []


@pytest.mark.parametrize(
    ("header", "words"),
    [("y_2,herd", "no column 'y2', and 'y_2' is not used"), ("milk,farm", "adds nothing")],
)
def test_a_misspelt_column_in_one_file_is_named(herd, tmp_path, header, words):
    tables = apart(herd, tmp_path)
    (tmp_path / "d.csv").write_text(f"animal,visit,{header}\n")
    (warning,) = (w for w in canonblup.run(herd.model, **tables).summary["warnings"] if "d.c" in w)
    assert words in warning


def test_single_precision_and_a_key_named_twice(herd, tmp_path):
    tables = apart(herd, tmp_path)
    again = herd.frames()["records"].select("animal", "visit", pl.col("y1").cast(pl.Float32))
    again.write_parquet(tmp_path / "d.parquet")
    herd.model["records"]["merge_by"] += ["animal"]
    assert herd.error(canonblup.run(herd.model, **tables).breeding_values) < 1e-3
