"""FinalReports, tables of 0, 1 and 2, dosages, and what PLINK and bcftools themselves write."""

import bz2
import itertools
import lzma
import shutil
import subprocess
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from genotype_files import final_report, write
from genotype_reading import read
from hypothesis import given, settings
from hypothesis import strategies as st
from tiers import examples, slow

from canonblup.io.errors import InputError
from canonblup.io.genotypes import columns, streams

ANIMALS = [f"cow {k}" for k in range(7)]
MARKERS = [(f"ARS-BFGL-{'x' * k}{k}", *("AG", "TC", "DI")[k % 3]) for k in range(13)]
COUNTS = np.random.default_rng(0).integers(-1, 3, (7, 13))
COUNTS[0] = 2  # so that the first allele is the counted one


def report(folder, change=lambda lines: lines, **options):
    lines = final_report(ANIMALS, MARKERS, COUNTS, **options)
    (folder / "r.txt").write_bytes("".join(f"{line}\r\n" for line in change(lines)).encode())
    return folder / "r.txt"


@pytest.mark.parametrize("piece", [40, 300, 1 << 19])
@pytest.mark.parametrize(
    "options",
    [{}, {"delimiter": ","}, {"by_marker": True}, {"matrix": True}, {"codings": ["Forward"]}],
    ids=str,
)
def test_final_reports(options, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "PIECE", piece)
    contents, calls = read(report(tmp_path, **options), most_calls=60)
    assert (calls == COUNTS).all()
    assert contents.samples["animal"].to_list() == ANIMALS
    assert contents.markers["marker"].to_list() == [name for name, *_ in MARKERS]
    assert contents.markers["counted"][1] == ("T" if "codings" in options else "A")
    assert contents.warnings == []


@pytest.mark.parametrize(
    "change",
    [
        lambda lines: lines[6:],
        lambda lines: [lines[6].replace(" - ", "  ").title(), *lines[7:]],
        lambda lines: lines[:7] + [x + "\t" for x in lines[7:]],
        lambda lines: [",".join(f'"{x}"' for x in line.split("\t")) for line in lines],
        lambda lines: [x for line in lines for x in (line, "")],
        lambda lines: lines[:20] + lines[20:33][::-1] + lines[33:],
        lambda lines: [*lines[:4], "Num Samples\t90", "File \t2 of 13", *lines[5:]],
    ],
)
def test_reports_as_laboratories_pass_them_on(change, tmp_path):
    contents, calls = read(report(tmp_path, change))
    assert (calls == COUNTS).all()
    assert (contents.samples["animal"].to_list(), contents.warnings) == (ANIMALS, [])


@pytest.mark.parametrize("by_marker", [False, True])
def test_a_report_s_other_codings_and_places(by_marker, tmp_path):
    counts = COUNTS.copy()
    counts[:, 0], counts[:, 1], counts[:, 2], counts[:, 3] = 1, [1] * 6 + [0], 2, -1
    lines = final_report(ANIMALS, MARKERS, counts, ["Top", "AB"], by_marker=by_marker, places=True)
    (tmp_path / "r.txt").write_text("\n".join(lines))
    contents, calls = read(tmp_path / "r.txt")
    assert (calls == counts).all()
    found = contents.markers.select("counted Top", "other Top").rows()
    assert found == [
        ("A", "G"),
        ("T", "C"),
        ("D", None),
        (None, None),
        *(m[1:] for m in MARKERS[4:]),
    ]
    assert contents.markers.select("chromosome", "position").row(12) == ("1", 1300)


def test_one_id_for_two_samples_in_a_row(tmp_path):
    (tmp_path / "r").write_text("\n".join(final_report(["a", "a", "b"], MARKERS, COUNTS[:3])))
    contents, calls = read(tmp_path / "r")
    assert (contents.samples.rows(), calls.tolist()) == (
        [("a", 8), ("a", 21), ("b", 34)],
        COUNTS[:3].tolist(),
    )


def edited(line, old, new):
    return lambda lines: [x.replace(old, new) if k == line else x for k, x in enumerate(lines, 1)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-4], "line 94: the sample 'cow 6' ends after 9 marker"),
        (lambda lines: lines[:-13], "line 85: the file ends after 6 samples.*Num Samples 7"),
        (lambda lines: lines[:12], "line 12: the file ends after 5 markers.*Num SNPs 13"),
        (lambda lines: [*lines[:-1], lines[-1][:28]], "line 98: the line is too short"),
        (lambda lines: lines[:24] + lines[25:], "line 33: the sample 'cow 1' ends after 12"),
        (lambda lines: lines + lines, "line 99: another report begins"),
        (lambda lines: lines[:5], "ends before \\[Data\\]"),
        (lambda lines: lines[:7], "has no calls"),
        (
            edited(23, "xx2", "xx7"),
            "line 23: .*'cow 1' has the marker 'ARS-BFGL-xx7', and the first",
        ),
        (edited(23, "xx2", "x1"), "line 21: .*'cow 1' lacks the marker 'ARS-BFGL-xx2'"),
        (edited(9, "\tA\tA", "\tA\tN"), "line 9: the call 'N' at the marker 'ARS-BFGL-x1'"),
        (edited(9, "\tA\tA", "\tC\tG"), r"line \d+: the marker 'ARS-BFGL-x1' has a third allele"),
        (edited(9, "\tA\tA", "\tA\tA\tA"), "line 9: the line is too long"),
        (edited(7, "Allele2", "Theta"), "line 7: a FinalReport needs the columns"),
    ],
)
def test_cut_and_mixed_reports(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(report(tmp_path, change))


@pytest.mark.parametrize("ending", ["bz2", "xz", "zst", "zip"])
def test_any_compression(ending, tmp_path):
    plain, packed = report(tmp_path), tmp_path / f"r.txt.{ending}"
    if ending == "zip":
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(plain, "r.txt")
    else:
        ways = {"bz2": bz2.compress, "xz": lzma.compress, "zst": pa.Codec("zstd").compress}
        packed.write_bytes(ways[ending](plain.read_bytes()))
    assert (read(packed)[1] == COUNTS).all()
    packed.write_bytes(packed.read_bytes()[:-30])
    with pytest.raises(InputError, match="the compressed stream is"):
        read(packed)


def frame():
    calls = pl.DataFrame(COUNTS, [name for name, *_ in MARKERS]).select(pl.all().replace(-1, None))
    return pl.DataFrame({"animal": ANIMALS}).hstack(calls)


TABLES = {
    "csv": lambda table, path: table.write_csv(path),
    "tabs": lambda table, path: table.write_csv(path, separator="\t", null_value="NA"),
    "quoted": lambda table, path: table.write_csv(path, separator=";", quote_style="always"),
    "coded": lambda table, path: (
        table.fill_null(5).select(pl.nth(1), pl.exclude(MARKERS[0][0])).write_csv(path)
    ),
    "pandas": lambda table, path: table.to_pandas().to_csv(path),
    "parquet": lambda table, path: table.write_parquet(path, row_group_size=3),
    "indexed": lambda table, path: (
        table.to_pandas().set_index("animal").rename_axis(None).to_parquet(path)
    ),
    "arrow": lambda table, path: table.write_ipc(path),
    "stream": lambda table, path: table.write_ipc_stream(path),
    "xlsx": lambda table, path: (
        table.write_excel(path.with_suffix(".xlsx")) and path.with_suffix(".xlsx").rename(path)
    ),
}


@pytest.mark.parametrize("kind", [*TABLES, "frame", "text frame", "pandas frame", "delta"])
def test_tables(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_CELLS", 20)
    given = tmp_path / "g"
    if kind in TABLES:
        TABLES[kind](frame(), given)
    elif kind == "delta":
        pytest.importorskip("deltalake").write_deltalake(given, frame().to_arrow())
    else:
        kinds = {
            "text frame": frame().cast(pl.String),
            "pandas frame": frame().to_pandas().set_index("animal"),
        }
        given = kinds.get(kind, frame())
    contents, calls = read(given, most_calls=40)
    assert (calls == COUNTS).all()
    assert contents.samples["animal"].to_list() == ANIMALS
    assert contents.markers["marker"].to_list() == frame().columns[1:]
    assert (contents.numbered, contents.warnings) == (False, [])


@pytest.mark.parametrize(
    ("text", "marker"),
    [
        ("a 0 1 2 0 1 2 2\nb 2 9 NA 0 0 0 1\n", "1"),
        ('"m1" "m2" "m3" "m4" "m5" "m6" "m7"\n"a" 0 1 2 0 1 2 2\n"b" 2 NA NA 0 0 0 1\n', "m1"),
        ("id m1 m2 m3 m4 m5 m6 m7\na 0 1 2 0 1 2 2\nb 2 -1 -1 0 0 0 1\n", "m1"),
        ("a, 0, 1, 2, 0, 1, 2, 2\nb, 2, , ., 0, 0, 0, 1\n", "1"),
    ],
)
def test_tables_without_a_name_for_every_column(text, marker, tmp_path):
    (tmp_path / "g").write_text(text)
    contents, calls = read(tmp_path / "g")
    assert calls.tolist() == [[0, 1, 2, 0, 1, 2, 2], [2, -1, -1, 0, 0, 0, 1]]
    assert (contents.markers["marker"][0], contents.numbered) == (marker, marker == "1")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("animal,a,b\nx,0,1\ny,2\n", "g, line 3: the line is too short"),
        ("animal,a,b\nx,0,1\nanimal,a,b\n", "line 3: the call 'a' at the marker 'a'"),
        ("animal,herd,weight\nx,1,53.2\n", "line 2: the call '53.2'.*holds no genotypes"),
        ("animal,a,b\nx,-1,1\ny,0,1\n", "the calls are -1, 0 and 1"),
        ("SNP,x,y\na,0,1\n", "a row for each marker. Transpose it"),
        ("animal,a,a\nx,0,1\n", "column 3: the marker 'a' is also in column 2"),
        ("animal,a,b\n", "has no samples"),
        (
            pl.DataFrame({"animal": ["x", "y"], "a": [0, 3]}),
            "frame, row 2: the call '3' at the marker 'a'",
        ),
        (pl.DataFrame({"animal": ["x"], "a": [[0]]}), "the column 'a' has the type"),
        (pd.DataFrame(COUNTS.clip(0), ANIMALS), "the first column, '0', holds calls"),
    ],
)
def test_faulty_tables(given, message, tmp_path):
    if isinstance(given, str):
        (tmp_path / "g").write_text(given)
        given = tmp_path / "g"
    with pytest.raises(InputError, match=message):
        read(given)


@pytest.mark.parametrize(
    "text",
    [
        "animal;m;n;o\na;0,2;1,5;2\nb;0,5;;1,4\n",
        "a 0.20 1.50 2.00\nb 0.50 NA 1.40\n",
        "a 0.201.502.00\nb 0.505.001.40\n",
        "FID IID PAT MAT SEX PHENOTYPE m_A n_A o_A\n"
        "f a 0 0 0 0 0.2 1.5 2\nf b 0 0 0 0 0.5 NA 1.4\n",
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b\n1 1 m A G . . . DS 0.2 0.5\n"
        "1 2 n A G . . . DP:DS 3:1.5 3\n1 3 o A G . . . DS 2 1.4\n".replace(" ", "\t"),
    ],
)
def test_dosages_are_rounded(text, tmp_path):
    (tmp_path / "g").write_text(text)
    contents, calls = read(tmp_path / "g")
    assert calls.tolist() == [[0, 2, 2], [0, -1, 1]]
    assert contents.warnings == [
        "g: 4 dosage(s) are rounded to calls of 0, 1 or 2, by 0.40 on average."
    ]


PLINK = "plink1.9 --bfile g --chr-set 29 --keep-allele-order --out made"
EXPORTS = {
    "bed": f"{PLINK} --make-bed",
    "ped": f"{PLINK} --recode",
    "ped compound": f"{PLINK} --recode compound-genotypes tab",
    "tped": f"{PLINK} --recode transpose",
    "tped tab": f"{PLINK} --recode transpose tab",
    "raw": f"{PLINK} --recode A include-alt",
    "raw dominance": f"{PLINK} --recode AD",
    "raw 2": "plink2 --bfile g --chr-set 29 --out made --export A include-alt",
    "vcf 2": "plink2 --bfile g --chr-set 29 --out made --export vcf id-paste=iid",
    "vcf.gz": f"{PLINK} --recode vcf-iid && bcftools view -Oz -o made.vcf.gz made.vcf",
    "vcf dosages": f"{PLINK} --recode vcf-iid && plink2 --vcf made.vcf --make-pgen --out p && "
    "plink2 --pfile p --export vcf vcf-dosage=DS-only --out made",
}


@slow
@pytest.mark.parametrize("kind", EXPORTS)
def test_what_plink_and_bcftools_write(kind, tmp_path):
    if not all(map(shutil.which, ("plink1.9", "plink2", "bcftools"))):
        pytest.skip("needs Debian's plink1.9, plink2 and bcftools")
    markers = [(f"m{k}", *("AG", "TC")[k % 2]) for k in range(13)]
    write(tmp_path / "g.bed", [f"cow{k}" for k in range(7)], markers, COUNTS)
    subprocess.run(EXPORTS[kind], shell=True, cwd=tmp_path, check=True, capture_output=True)
    contents, calls = read(tmp_path / f"made.{kind.split()[0]}")
    same = contents.markers["counted"].to_numpy() == [counted for _, counted, _ in markers]
    assert (np.where(same | (calls < 0), calls, 2 - calls) == COUNTS).all()
    assert contents.samples["animal"].to_list() == [f"cow{k}" for k in range(7)]


NUMBERS = itertools.count()


@settings(max_examples=examples(900))
@given(st.data())
def test_damaged_files_are_read_or_refused(tmp_path, data):
    """Any other exception fails, as does a broken promise of the blocks."""
    name = data.draw(
        st.sampled_from(["r.txt", "m.txt", "g.csv", "g.vcf", "g.raw", "g.ped", "g.txt"])
    )
    path = tmp_path / str(next(NUMBERS)) / name
    path.parent.mkdir()
    if name[0] != "g":
        report(path.parent, matrix=name[0] == "m", codings=["AB", "Top"]).rename(path)
    elif name == "g.csv":
        frame().write_csv(path)
    else:
        write(path, [*"abcdefg"], MARKERS, COUNTS)
    whole = path.read_bytes()
    start = data.draw(st.integers(0, len(whole)))
    put = data.draw(st.text('\t\n\r ,"-.0129AB[', max_size=3)).encode()
    path.write_bytes(
        whole[:start] + put + whole[start + data.draw(st.sampled_from([0, 1, 30, 9999])) :]
    )
    try:
        outcome = read(path)[0].samples.height
    except InputError as error:
        outcome = name in str(error)
    assert outcome
