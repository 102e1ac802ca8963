"""year(), quarter() and month(), against columns that were worked out beforehand."""

import datetime

import polars as pl
import pytest
from tiers import slow

import canonblup
from canonblup.io.tables.dates import read_dates
from populations import population


@pytest.fixture
def herds():
    """With plain columns, and with parts of dates in their place."""
    plain = population(2, ["group_by"], animals=60)
    for k, record in enumerate(plain.records):
        day = datetime.date(2020 + k % 2, 1 + k % 5, 1 + k // 3)
        record |= {"day": day, "y": day.year, "q": (day.month + 2) // 3, "m": day.month}
    plain.model["fixed"] = {"a": {"columns": ["y", "q"]}, "m": {}}
    dated = plain.copy()
    dated.model["fixed"] = {"a": {"columns": ["year(day)", "quarter(day)"]}, "month(day)": {}}
    dated.model["pedigree"]["group_by"] = ["year(born)"]
    for row in dated.pedigree:
        row["born"] = f"01/02/{row['born']}"
    return plain, dated


def spelt(herd, form, rows=slice(None)):
    frames = herd.frames()
    day = pl.col("day").dt.strftime(form) if "%" in form else pl.col("day").cast(pl.Int32) + 25569
    return frames["records"][rows].with_columns(day)


def run(herd, records, **options):
    return canonblup.run(herd.model, pedigree=herd.frames()["pedigree"], records=records, **options)


@pytest.mark.parametrize(
    "form",
    [
        "%F",
        "%Y/%m/%d 06:30",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%-d.%-m.%Y",
        "%d%b%Y",
        "%B %-d, %Y",
    ],
)
def test_parts_of_dates(herds, form):
    plain, dated = herds
    # Only the second frame has days beyond the twelfth.
    result = run(dated, [spelt(dated, form, slice(20)), spelt(dated, form, slice(20, None))])
    assert plain.error(result.breeding_values) < 1e-3
    assert {"2020:1", "5", "sire:2000"} < set(result.effects["level"])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m.%d.%Y", "%d-%m-%y", "spreadsheet"])
def test_day_and_month_are_never_guessed(herds, form):
    plain, dated = herds
    plain.records, records = plain.records[:30], spelt(dated, form, slice(30))
    with pytest.raises(canonblup.InputError, match="(?s)row .*'day' is.*date_format"):
        run(dated, records)
    dated.model["records"]["date_format"] = form
    assert plain.error(run(dated, records).breeding_values) < 1e-3


def test_files_that_contradict_each_other(herds):
    dated = herds[1]
    with pytest.raises(canonblup.InputError, match="day first in data frame 1.*month first in"):
        run(dated, [spelt(dated, "%d/%m/%Y", slice(45)), spelt(dated, "%m/%d/%Y", slice(45, None))])


def test_an_order_that_a_later_file_changes_is_not_kept(herds, tmp_path):
    dated = herds[1]
    early = spelt(dated, "%d/%m/%Y", slice(20))
    for form in ("%d/%m/%Y", "%m/%d/%Y"):
        records = [early, spelt(dated, form, slice(40, None))]
        warm, cold = run(dated, records, store=tmp_path), run(dated, records)
        assert warm.effects["level"].equals(cold.effects["level"])


@slow
def test_the_base_a_hive_key_and_the_cut_take_dates(herds, tmp_path):
    plain, dated = herds
    plain.model["base"] = {"column": "born", "value": 2001}
    dated.model["base"] = {"column": "year(born)", "value": 2001}
    dated.frames()["records"].write_parquet(tmp_path, partition_by="day")
    difference = run(dated, tmp_path).breeding_values["y1"] - plain.run().breeding_values["y1"]
    assert difference.abs().max() < 1e-3 * plain.deviations()[0]
    frames = dated.frames() | {"records": spelt(dated, "%m/%d/%Y")}
    for cut in ("day=2021-01-01", "year(day)=2021", "day=1.1.2021"):
        found = canonblup.validate(dated.model, **frames, cut=cut).summary["cut"]
        assert found["after"] == sum(record["y"] == 2021 for record in plain.records)


@pytest.mark.parametrize(
    ("text", "form", "right"),
    [
        ("20122019", None, (2019, 12)),
        ("20191220", None, (2019, 12)),
        ("4 Sept 2020", None, (2020, 9)),
        ("4 marraskuuta 2020", None, (None, None)),
        ("01/03/68", "%d/%m/%y", (1968, 3)),
        ("01/03/49", "%d/%m/%y", (2049, 3)),
        ("13.01.2020", "%d/%m/%Y", (2020, 1)),
        ("01/13/2020", "%d/%m/%Y", (None, None)),
        ("13/01/2020", "%m/%d/%Y", (None, None)),
        ("200105", "%Y%m", (2001, 5)),
        ("200105", "%y%m%d", (2020, 1)),
    ],
)
def test_dates_that_are_easily_misread(text, form, right):
    assert read_dates(pl.Series([text]), form).select("year", "month").row(0) == right


@pytest.mark.parametrize(("form", "warned"), [("%y%m01", True), ("%Y%m", False)])
def test_six_digits_that_may_be_a_day(herds, form, warned):
    result = run(herds[1], spelt(herds[1], form))
    assert any("may be a day" in warning for warning in result.summary["warnings"]) == warned
