"""The reader gives the values of a clean file, or names the cause."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from canonblup import InputError
from canonblup.io.csv_export import write_csv
from canonblup.io.location import Location
from canonblup.io.model.schema import Table
from canonblup.io.sources.bases import Bases
from canonblup.io.sources.table import find_source
from canonblup.io.tables import decoding
from canonblup.io.tables.labels import label
from canonblup.io.tables.reader import Wanted, read_batches

WANTED = Wanted(ids=("animal",), classes=("herd",), numbers=("y",), section="records")
CLEAN = "animal,herd,y\n007,Süd,1.5\n7,12,NA\n70E4932,Süd,0\n276000810332898123,12,-2.25\n"
VALUES = [
    ("007", "Süd", 1.5),
    ("7", "12", None),
    ("70E4932", "Süd", 0.0),
    ("276000810332898123", "12", -2.25),
]
BODY = CLEAN.partition("\n")[2]


def read_table(source, folder=".", wanted=WANTED, **options):
    """The rows' numbers, their values, and the warnings."""
    rows, values, warnings = [], [], []
    for partition in find_source(source, Bases(Location.of(folder)), "path").partitions:
        for batch in read_batches(partition, Table(**options), wanted):
            numbers = [[None if np.isnan(x) else x for x in c] for c in batch.numbers.values()]
            values += zip(*batch.ids.values(), *batch.classes.values(), *numbers, strict=True)
            rows += batch.rows.tolist()
            warnings += batch.notes.warnings
    return rows, values, warnings


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=WANTED, **options):
        (tmp_path / "t.dat").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("t.dat", tmp_path, wanted, **options)

    return read


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd.mm.yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return buffer.getvalue()


def all_quoted(delimiter):
    return "".join(f'"{line}"\n'.replace(",", f'"{delimiter}"') for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": all_quoted(",").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs that align": CLEAN.replace(",", "\t\t", 3).replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "runs of spaces": "  " + CLEAN.replace(",", " \t  ").replace("\n", " \n "),
    "spaces and quotes": all_quoted(" "),
    "runs of spaces and quotes": all_quoted("   "),
    "spaces around quotes": all_quoted(" , "),
    "padding": CLEAN.replace(",", "\xa0 , "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "end mark of DOS": CLEAN + "\x1a",
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(a=CLEAN),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in the header": "animal,herd,y,\n" + BODY,
    "trailing separators in the rows": "animal,herd,y\n" + BODY.replace("\n", ",\n"),
    "header case": " ANIMAL ,Herd,Y\n" + BODY,
    "header as a comment": "#" + CLEAN,
    "whole floats": CLEAN.replace(",12,", ",12.0,").replace("\n7,", "\n7.00,"),
    "text guard of spreadsheets": CLEAN.replace("007", '="007"'),
    "other numerals": CLEAN.replace("-2.25", "\u22122.25").replace("1.5", "+0.15D+01"),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(form, read):
    assert read(SAME[form]) == ([2, 3, 4, 5], VALUES, [])


@pytest.mark.parametrize("block", [64, 67, 71, 10_000])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_rows_are_line_numbers(read, monkeypatch, block, newline):
    monkeypatch.setattr(decoding, "BLOCK", block)
    part = "Herd book\n\nanimal,herd,y,note\na,1,1,\n\n,,,\n"
    part += 'b,1,2,"two\n""lines"", here"\nc,1,3,5" nail\n'
    rows, values, _ = read((part + ("\ufeff" + part) * 3).replace("\n", newline))
    assert rows == [9 * k + row for k in range(4) for row in (4, 7, 9)]
    assert values == [("a", "1", 1), ("b", "1", 2), ("c", "1", 3)] * 4


@settings(max_examples=60)
@given(
    st.lists(st.text('ab,;" \n\té', max_size=5), min_size=1, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_reads_what_the_csv_module_writes(tmp_path_factory, herds, delimiter, quoting):
    path = tmp_path_factory.mktemp("csv") / "t.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
        writer.writerow(["animal", "herd", "y", *"cdefgh"])
        writer.writerows([f"a{k}", herd, k, *"cdefgh"] for k, herd in enumerate(herds))
    assert read_table(path)[1] == [(f"a{k}", h.strip() or None, k) for k, h in enumerate(herds)]


def test_no_header(read):
    names = ["animal", "herd", "y"]
    assert read(BODY.replace(",", "  "), names=names) == ([1, 2, 3, 4], VALUES, [])
    assert read(CLEAN, names=names) == ([2, 3, 4, 5], VALUES, [])
    assert read("id,farm,kg\n" + BODY, names=names, skip=1) == ([2, 3, 4, 5], VALUES, [])
    for line in ("a;1,5;2,5", "a 1,5 2,5", 'a, "1,5", 2.5'):
        assert read(line, names=names)[1] == [("a", "1,5", 2.5)]
    ids = Wanted(ids=("animal",))
    assert "looks like a header" in read("id,farm,kg\n" + BODY, ids, names=names)[2][0]


def test_code_pages(read):
    _, values, (warning,) = read(CLEAN.encode("cp1252"))
    assert values == VALUES
    assert "row 2" in warning
    assert "'encoding'" in warning
    _, values, warnings = read(CLEAN.replace("Süd", "Łódź").encode("cp1250"), encoding="cp1250")
    assert (values[0][1], warnings) == ("Łódź", [])


def test_options_override_guesses(read, caplog):
    assert read("x:y\nanimal:herd:y\na:b:1\n", delimiter=":", skip=1)[1] == [("a", "b", 1)]
    with pytest.raises(InputError, match="no column 'animal'"):
        read(CLEAN, delimiter=";")
    with caplog.at_level("INFO", "canonblup"):
        read("Title\n" + SAME["decimal commas"])
    assert all(guess in caplog.text for guess in ("semicolons", "line 2", "decimal comma"))


@pytest.mark.parametrize(
    ("cells", "mark", "expected"),
    [
        (["1,234", "2,5"], None, [1.234, 2.5]),
        (["1.234", "2.5"], None, [1.234, 2.5]),
        (["1.234", "2.345,5", "1.000.000"], None, [1234, 2345.5, 1e6]),
        (["1,234", "2,345.5"], None, [1234, 2345.5]),
        (["1 234,5", "2'345.5"], None, [1234.5, 2345.5]),
        (["1.234", "987"], ",", [1234, 987]),
        (["1.234", "1,234"], ".", [1.234, 1234]),
        (["1,234", "987"], ",", [1.234, 987]),
        (["1,234", "987"], None, "row 2.*'1,234'.*decimal ="),
        (["2,5", "1.234"], None, "row 3.*'1.234'.*decimal ="),
        (["2.5", "1,234"], None, "row 3.*'1,234'.*decimal ="),
        (["2,5"], ".", "'2,5', which is not a number"),
        (["2.5"], ",", "'2.5', which is not a number"),
        (["1,2,3"], None, "not a number"),
        (["1e200"], None, "not a finite number"),
    ],
)
def test_decimal_marks(read, cells, mark, expected):
    text = "animal\therd\ty\n" + "".join(f"a\th\t{cell}\n" for cell in cells)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read(text, decimal=mark)
    else:
        assert [row[2] for row in read(text, decimal=mark)[1]] == expected


def test_a_later_block_can_put_a_number_in_doubt(read, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 64)
    with pytest.raises(InputError, match=r"row 2: 'y' is '1\.234'"):
        read("animal;herd;y\na;h;1.234\n" + "a;h;987\n" * 20 + "a;h;2,5\n")
    with pytest.raises(InputError, match=r"row 2: 'y' is '1\.234'"):
        read("animal;herd;y\na;h;1.234\n" + "a;h;987\n" * 20 + "a;h;1.002,5\n")


REFUSED = {
    "short line": (CLEAN + "a,1\n", r"t\.dat, row 6: there are 2 field\(s\) for 3"),
    "long line": (CLEAN + "\na,1,2,5\n", r"row 7: there are 4 field.*decimal comma"),
    "gap between spaces": ("animal herd y\na 1 2\nb 1 2\nc   2\n", "row 4.*Write NA"),
    "open quote": (CLEAN + 'a,1,"2\nb,1,3\n', "row 6: a quote"),
    "two stray quotes": (CLEAN + 'a,"x,2\n\nb,1,3\nc,x",4\n', "row 6: a quote"),
    "header in another order": (CLEAN + "herd,animal,y\n1,a,2\n", "row 6.*another order"),
    "data above the header": (BODY + CLEAN, "(?s)look like data.*row 1"),
    "points that may mark thousands": ("animal;herd;y\na;1;987\nb;1;1.234\n", "row 3.*decimal ="),
    "tabs that align or not": ("animal\therd\t\ty\na\th\t\t2\nb\t\tx\t3\n", "two tabs"),
    "a field too many": ("animal herd y\nx 5 a 2\n", "row 2.*row names"),
    "no header": (BODY, "(?s)no column 'animal'.*'names'"),
    "column named twice": ("animal,herd,y,y\na,1,2,3\n", "columns 3 and 4"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged or incomplete"),
    "cut Parquet": (b"PAR1\x15\x04" + bytes(50), "damaged or incomplete"),
    "cut UTF-16": (CLEAN.encode("utf-16")[:-1], "not utf-16"),
    "cut workbook": (workbook(a=[["animal"]])[:-40], "damaged or incomplete"),
    "binary": (bytes(range(256)), "not a table"),
    "two files in a zip": (zipped(a=CLEAN, b=CLEAN), "'a', 'b'"),
    "endless line": (b"animal,herd,y\n" + b"x" * 9_000_000, "row 2.*limit of 8,000,000"),
    "endless ID": (CLEAN + "x" * 1001 + ",1,2\n", "row 6.*1,000 bytes"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refused(fault, read):
    content, message = REFUSED[fault]
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "2.76E+14,1,2\n", "row 6: 'animal' is '2.76E+14': an ID in scientific notation"),
        (CLEAN + "a,1,2,\n", "row 6: the line has more fields"),
        ("a,1,2\n" + CLEAN, "skipped as a title"),
        ("animal;herd;y\na;1;1.234\n", "may be the decimal mark"),
        ("", "is empty"),
    ],
)
def test_warned(read, content, warning):
    assert warning in read(content)[2][0]


def test_a_thousand_is_not_one(read):
    for animals, expected in (("1 1.000 1.001", "1 1.000 1.001"), ("1.000 12.000", "1 12")):
        text = "animal;herd;y\n" + "".join(f"{animal};h;1\n" for animal in animals.split())
        assert [row[0] for row in read(text)[1]] == expected.split()


@pytest.mark.parametrize("delimiter", [",", " "])
def test_empty_rows_and_titles_in_regular_files(read, delimiter):
    part = "Herd book,of 2020,\n" + CLEAN.replace("\n7,", "\n\n,,\n7,")
    rows = [8 * k + row for k in range(2) for row in (3, 6, 7, 8)]
    assert read((part * 2).replace(",", delimiter))[:2] == (rows, VALUES * 2)


def test_workbooks(read):
    day = datetime.date(2020, 3, 1)
    rows = [["Weights"], [], ["Animal", "herd", "y"], ["007", day, 1.234], [], [7, 12, "2,5"]]
    expected = [4, 6], [("007", "2020-03-01", 1.234), ("7", "12", 2.5)], []
    assert read(workbook(notes=[["see next"]], data=rows, unused=[])) == expected
    assert read(workbook(a=rows[:4], b=rows), sheet="b", decimal=",") == expected
    assert read(workbook(a=rows), names=["_", "animal", "herd", "y"], skip=3) == expected
    with pytest.raises(InputError, match=r"'a', 'b'.*'sheet'"):
        read(workbook(a=rows, b=rows))


def test_types_do_not_matter(tmp_path):
    columns = {"y": [1, -99], "herd": [12, -99], "animal": [276000810332898, 0]}
    frame = pl.DataFrame(columns)
    frame.write_parquet(tmp_path / "a")
    frame.cast(pl.Float64).write_ipc(tmp_path / "b")
    sources = [
        tmp_path,
        frame.cast(pl.Float64).cast(pl.String).cast(pl.Categorical),
        frame.cast(pl.Decimal(20, 2)).lazy(),
        frame.cast({"herd": pl.Int8, "y": pl.Float32}).to_arrow(),
        pd.DataFrame(columns).replace(-99, np.nan).replace(0, np.nan).set_index("animal"),
        pd.DataFrame({"animal": [276000810332898.0, "NA"], "herd": ["12", np.nan], "y": [1, "."]}),
        pa.table(columns | {"y": [decimal.Decimal(1), None]}),
    ]
    wanted = Wanted(("animal",), ("herd",), ("y",), missing=("-99",))
    assert read_table(sources, wanted=wanted)[1] == [("276000810332898", "12", 1), (None,) * 3] * 8


def test_dates_are_one_level_whatever_their_type():
    day = datetime.datetime(2020, 3, 1)
    forms = [day, day.date(), "2020-03-01", "2020-03-01T00:00:00.000"]
    frames = [pl.DataFrame({"animal": "a", "herd": [form], "y": 1}) for form in forms]
    assert {row[1] for row in read_table(frames)[1]} == {"2020-03-01", label(str(day))}


@pytest.mark.parametrize("animal", [pl.Series([2.0**53]), pl.Series([2e7], dtype=pl.Float32)])
def test_floats_that_have_lost_digits_are_no_ids(animal):
    with pytest.raises(InputError, match=r"row 1.*digits"):
        read_table(pl.DataFrame({"animal": animal, "herd": 1, "y": 1}))


def test_hive_keys_are_columns_but_folders_above_are_not(tmp_path):
    project = tmp_path / "born=1990" / "run [2]"
    for herd in ("12.0", "a%2Fb"):
        (project / "t" / f"HERD={herd}").mkdir(parents=True)
        (project / "t" / f"HERD={herd}" / "0.csv").write_text("animal,y\na,1\n")
    wanted = Wanted(("animal",), ("herd",), ("y",), optional=("born",))
    for path in ("t", "t/*/*.csv", ["t/HERD=12.0", "t/HERD=a%2Fb/0.csv"]):
        assert read_table(path, project, wanted)[1] == [("a", "12", 1), ("a", "a/b", 1)]


def test_files_in_an_object_store(tmp_path):
    folder = Location(f"memory://{tmp_path.name}")
    pl.read_csv(CLEAN.encode(), infer_schema=False).write_parquet(parquet := io.BytesIO())
    book = workbook(a=[line.split(",") for line in CLEAN.splitlines()])
    for name, content in {"a": SAME["gzip"], "b": parquet.getvalue(), "c": book}.items():
        (folder / "t" / "k=1" / name).write_whole(content)
    assert read_table("t", folder.url)[1] == read_table("t/*/?", folder.url)[1] == VALUES * 3


def test_exported_text_is_no_formula(tmp_path):
    texts = ["=1+1", " @x", "-a", "+cmd|x", "a;=1", "007", "-5", "a-b", None]
    pl.DataFrame({"=animal": texts, "y": -1.5}).write_parquet(tmp_path / "t.parquet")
    write_csv(Location.of(tmp_path / "t.parquet"), Location.of(tmp_path / "t.csv"))
    guarded = ["'=1+1", "' @x", "'-a", "'+cmd|x", "a;'=1", "007", "-5", "a-b", ""]
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'=animal", "y"], *([text, "-1.5"] for text in guarded)]
