"""The readers of genotype files: the same calls from every format, and a message for each fault."""

import gzip
import struct
import zlib

import numpy as np
import polars as pl
import pytest
from genotype_files import write
from genotype_reading import batches, read

from canonblup.io.errors import InputError
from canonblup.io.genotypes import bed, names, packing, streams
from canonblup.io.genotypes.plink import write_bed
from canonblup.io.genotypes.reader import read_batch
from canonblup.io.location import Location

TEXTS = ["g.ped", "g.raw", "g.vcf", "g.txt"]
FORMATS = ["g.bed", *TEXTS]
VCF = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c\n"
RAW = "FID IID PAT MAT SEX PHENOTYPE "
MAP = "1 m0 0 10\n1 m1 0 20\n"


def herd(animals=13, markers=11):
    counts = np.random.default_rng(animals).integers(-1, 3, (animals, markers))
    counts[0] = 2  # so that a .ped counts the same allele as the others
    alleles = ["AG", "TC", "12"]
    listed = [(f"snp_{k}", *alleles[k % 3]) for k in range(markers)]
    return [f"cow{k}" for k in range(animals)], listed, counts


def put(folder, **files):
    """Writes g.ENDING for each, and gives the first. A VCF's blanks become tabs."""
    for ending, text in files.items():
        text = text.replace(" ", "\t") if ending == "vcf" else text
        (folder / f"g.{ending}").write_text(text, encoding="utf-8")
    return folder / f"g.{next(iter(files))}"


def bgzip(content):
    def block(part):
        packed = zlib.compress(part, wbits=-15)
        head = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
        sums = struct.pack("<II", zlib.crc32(part), len(part))
        return head + struct.pack("<H", len(packed) + 25) + packed + sums

    return [*map(block, content.splitlines(keepends=True)), block(b"")]


@pytest.mark.parametrize("name", [*FORMATS, "g.vcf.gz", "g.bed.gz"])
@pytest.mark.parametrize("shape", [(1, 1), (4, 8), (13, 11), (39, 70)])
def test_every_format_gives_the_calls_in_blocks_of_any_size(tmp_path, name, shape):
    animals, markers, counts = herd(*shape)
    path = write(tmp_path / name, animals, markers, counts)
    for most_calls in (1, 30, 500, 1 << 26):
        contents, calls = read(path, tmp_path / "g.map.txt", most_calls)
        assert (calls == counts).all()
    assert contents.samples["animal"].to_list() == animals
    assert contents.samples["row"][0] == {"raw": 2, "vcf": 10}.get(name[2:5], 1)
    assert (contents.numbered, contents.warnings) == (False, [])
    place = (None, None) if name == "g.raw" else ("1", 100)
    alleles = (None, None) if name == "g.txt" else ("A", "G")
    if name == "g.ped" and not np.isin(counts[:, 0], (0, 1)).any():
        alleles = ("A", None)
    assert contents.markers.row(0) == ("snp_0", *place, *alleles, None)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("small", [8, 200])
def test_pieces_and_buffers_may_end_anywhere(tmp_path, monkeypatch, name, small):
    for module, limit in ((streams, "PIECE"), (bed, "_CACHED"), (packing, "HELD")):
        monkeypatch.setattr(module, limit, small)
    monkeypatch.setattr(packing, "_TURNED", 3)
    monkeypatch.setattr(names, "_MOST_PARTS", 4)
    animals, markers, counts = herd(21, 27)
    path = write(tmp_path / name, animals, markers, counts)
    for file in set(tmp_path.iterdir()) - {tmp_path / "g.bed"}:
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    contents, calls = read(path)
    assert (calls == counts).all()
    assert contents.samples["animal"].to_list() == animals
    assert (contents.samples["row"].diff()[1:] == 1).all()


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    "change",
    [
        lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n").rstrip(),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: b"\n" + text.replace(b"\n", b"\n\n") + b"\x1a",
        lambda text: text.replace(b" ", b" \t "),
        lambda text: text.decode().encode("utf-16"),
        lambda text: b"".join(bgzip(text)),
        lambda text: text.replace(b"\n", b"  \n \n"),
        gzip.compress,
    ],
)
def test_text_as_it_is_saved_and_under_any_name(tmp_path, name, change):
    animals, markers, counts = herd()
    path = write(tmp_path / name, animals, markers, counts)
    for file in tmp_path.iterdir():
        file.write_bytes(change(file.read_bytes()))
    contents, calls = read(path.rename(tmp_path / "g"))
    assert (calls == counts).all()
    assert contents.samples["animal"].to_list() == animals


@pytest.mark.parametrize("name", FORMATS)
def test_ids_are_read_as_in_tables_and_repeats_are_kept(tmp_path, name):
    _, markers, counts = herd(5)
    given = ["12.0", "1e+05", "Ame\u0301lie", "007", "12"]
    contents, _ = read(write(tmp_path / name, given, markers, counts))
    assert contents.samples["animal"].to_list() == ["12", "100000", "Amélie", "007", "12"]
    with pytest.raises(InputError, match=r"g\.\w+, (line [34]|column 12): the sample has no ID"):
        read(write(tmp_path / name, ["a", "b", "0", "d", "e"], markers, counts))


def test_text_that_is_not_utf8(tmp_path):
    (tmp_path / "g").write_bytes(b"a 012\nZo\xeb 210\n")
    contents, _ = read(tmp_path / "g")
    assert contents.samples["animal"][1] == "Zoë"
    assert "line 2: the text is not UTF-8" in contents.warnings[0]


def test_bim_with_unknowns(tmp_path):
    path = write(tmp_path / "g.bed", *herd(5, 3))
    put(tmp_path, bim="0 a 0 0 0 A\nX . 1.5 1e+05 AT A\n2 c 0 -7 C .\n")
    contents, _ = read(path)
    assert contents.markers.rows() == [
        ("a", None, None, None, "A", None),
        ("X:100000", "X", 100000, "AT", "A", None),
        ("c", "2", None, "C", None, None),
    ]
    assert "negative position" in contents.warnings[0]


@pytest.mark.parametrize("gap", [" ", ""])
def test_ped_counts_the_first_allele_seen(tmp_path, gap):
    calls = [["00", "G0", "00", "22"], ["GA", "GG", "00", "22"], ["AA", "0T", "00", "22"]]
    lines = [f"#f a{k} 0 0 0 0 {' '.join(map(gap.join, row))}\n" for k, row in enumerate(calls)]
    path = put(tmp_path, ped="# a remark\n" + "".join(lines), map="1 a 1\n1 b 2\n1 c 3\n1 d 4\n")
    contents, found = read(path)
    assert found.tolist() == [[-1, -1, -1, 2], [1, 2, -1, 2], [0, -1, -1, 2]]
    alleles = contents.markers.select("counted", "other").rows()
    assert alleles == [("G", "A"), ("G", "T"), (None, None), ("2", None)]
    assert "2 call(s) lack one of their two alleles" in contents.warnings[0]


def test_raw_with_dominance_columns(tmp_path):
    header = RAW + "a_1_G a_1_HET b_0 b_HET c_AT(/A) c_HET\n"
    path = put(tmp_path, raw=header + "f x 0 0 0 0 2.00 0 0 0 NA NA\nf y 0 0 0 0 1 1 NA NA 0 0\n")
    contents, calls = read(path)
    assert calls.tolist() == [[2, 0, -1], [1, -1, 0]]
    alleles = contents.markers.select("marker", "counted", "other").rows()
    assert alleles == [("a_1", "G", None), ("b", None, None), ("c", "AT", "A")]


def test_vcf_calls(tmp_path):
    lines = [
        "1 5 . A G . PASS . GT:DP 0|1:7 1/1:. .:3",
        "1 6 b A G,T . . . GT 0/2 1/1 0/0",
        "X 7 c A G . low . GT 1 0 ./1",
        "X 8 d A . . . . GT 0/0 ./. 0",
        "X 9 e A G . . . GT |1|0 /1 1",
    ]
    contents, calls = read(put(tmp_path, vcf=VCF + "\n".join(lines)))
    assert calls.T.tolist() == [[1, 2, -1], [-1, -1, -1], [2, 0, -1], [0, -1, 0], [1, 2, 2]]
    assert contents.markers.row(0) == ("1:5", "1", 5, "G", "A", None)
    assert contents.markers["unusable"].to_list()[:3] == [None, "more than two alleles", None]
    assert contents.markers["counted"][3] is None
    assert "first in line 5, did not pass" in contents.warnings[0]
    assert "1 call(s) lack" in contents.warnings[1]


@pytest.mark.parametrize(
    ("text", "first", "numbered"),
    [
        (None, ("1", None, None), True),
        ("pos Extra SNP_ID chr\n10 x a 7\n20 y b 7\n30 z c 8\n", ("a", "7", 10), False),
        ("a 7 10\nb 7 20\nc 8 30\n", ("a", "7", 10), False),
        ("1 7 0\n2 7 20\n3 8 30\n", ("1", "7", 0), True),
        ("2 7 20 b\n1 7 10 a\n8 8 30 c\n", ("b", "7", 20), False),
    ],
)
def test_blupf90_maps(tmp_path, text, first, numbered):
    path = put(tmp_path, txt="  a.1 015\nb     920  \n", places=text or "")
    contents, calls = read(path, text and tmp_path / "g.places")
    assert calls.tolist() == [[0, 1, -1], [-1, 2, 0]]
    assert (contents.markers.row(0)[:3], contents.numbered) == (first, numbered)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"ped": "f a 0 0 0 0 A A C C\nf b 0 0 0 0 A A C"}, "g.ped, line 2: .* short.* 2 marker"),
        ({"ped": "f a 0 0 0 0 A A C C G G\n"}, "line 1: the line is too long.*g.map"),
        ({"ped": "f a 0 0 0 0 A A - -\n"}, "line 1: the call '- -' at the marker 'm1'"),
        ({"ped": "f a 0 0 0 0 AA NN\n"}, "the call 'NN' at the marker 'm1'"),
        ({"ped": "f a 0 0 0 0 AT A C C\n"}, "the call 'AT A' at the marker 'm0'"),
        ({"ped": "f a 0 0 0 0 AA CG\nf b 0 0 0 0 AA CT\n"}, "line 2.*'m1'.*third.* C and G"),
        ({"ped": "# nothing\n"}, "g.ped: the file has no samples"),
        (
            {"ped": "x", "map": "1 m 0 1\n1 n 0 2\n1 m 0 3\n"},
            "map, line 3: .*'m' is also in line 1",
        ),
        ({"ped": "x", "map": "1 m 0 1.5\n"}, "g.map, line 1: the position of the marker 'm'"),
        ({"ped": "x", "map": "1 m 0 1\n1 n 2\n"}, "g.map, line 2: the line is too short"),
        ({"raw": RAW + "a_A b_C\nf x 0 0 0 0 1\n"}, "g.raw, line 2: the line is too short"),
        ({"raw": RAW + "a_A b_C\nf x 0 0 0 0 NA 2.98\n"}, "line 2: the call '2.98' .* 'b'"),
        ({"raw": RAW + "a_A b_C\nf x 0 0 0 0 3 1\n"}, "the call '3' at the marker 'a'"),
        ({"raw": RAW + "a_A b_C\nf x 0 0 0 0 1 -9\n"}, "the call '-9' at the marker 'b'"),
        ({"raw": RAW + "a_A a_C\n"}, "column 8: the marker 'a' is also in column 7"),
        ({"raw": RAW + "a_A b\n"}, "'b' does not end in the allele"),
        ({"raw": RAW + "a_A(/C,T)\n"}, "more than two alleles"),
        ({"raw": RAW + "a_A\n"}, "has no samples"),
        ({"raw": "f x 0 0 0 0 1\n"}, "line 1: the header is not FID"),
        ({"txt": "a 012\n\nb 01\n"}, "g.txt, line 3: the line has 2 call.*line 1 has 3"),
        ({"txt": "a 012\nb 032\n"}, "line 2: the call '3' at the marker '2'"),
        ({"txt": "a 0x2\n"}, "no known format"),
        ({"txt": "a 012\n  012\n"}, "line 2: the line is too short.*ID"),
        ({"txt": "a 0.501.252.50\n"}, "line 1: the call '2.50' at the marker '3'"),
        ({"txt": "a 012\nb 0\0\0\n"}, "line 2: there is a zero byte"),
        ({"txt": "a 012\n", "places": "a 1 1\nb 1 2\n"}, "3 call.*g.places has 2"),
        ({"txt": "a 01\n", "places": "SNP CHR POS\n"}, "g.places, line 1: there is no SNP_ID"),
        ({"txt": "a 01\n", "places": "SNP_ID CHR POS\n"}, "g.places: the file has no markers"),
        ({"txt": "a 01\n", "places": "1 a 1\n1 b 2\n"}, "Put a header"),
        ({"txt": "a 01\n", "places": MAP}, "Put a header"),
        ({"vcf": VCF + "1 5 m A G . . . GT 0/0 0/1\n"}, "g.vcf, line 3: the line is too short"),
        ({"vcf": VCF + "1 5 m A G . . . GT 0/0 0/2 1\n"}, "line 3, sample 'b': .*'0/2'.*'m'"),
        ({"vcf": VCF + "1 5 . A G . . . GT 0/0 0/0 0/1/1\n"}, "'0/1/1' at the marker '1:5'"),
        ({"vcf": VCF + "1 5 m A G . . . GT 0/0 0/0 \n"}, "sample 'c': the call ''"),
        ({"vcf": VCF + "1 5 m A . . . . GT 0/0 0/1 0\n"}, "the call '0/1'"),
        ({"vcf": VCF + "1 5 m A G . . . PL 0 1 2\n"}, "'m' is 'PL', which does not begin with GT"),
        ({"vcf": VCF + 2 * "1 5 . A G . . . GT 0 1 0\n"}, "line 4: .*'1:5' is also in line 3"),
        ({"vcf": VCF + VCF}, "line 3: there is a header line"),
        ({"vcf": VCF}, "has no markers"),
        ({"vcf": VCF.replace(" b ", "  ")}, "column 11: the sample has no ID"),
        ({"vcf": VCF.replace(" FORMAT a b c", "")}, "line 2: the header is not #CHROM"),
        ({"vcf": "##fileformat=VCFv4.2\n"}, "ends before its #CHROM line"),
        ({"csv": "animal,weight\n1,2\n"}, "g.csv: the file is in no known format"),
        ({"bcf": ""}, "BCF format is not read.*bcftools view"),
        ({"dat": "BCF\2\2"}, "BCF format is not read"),
        ({"pgen": ""}, "plink2 --pfile"),
        ({"dat": "\x6c\x1b\x10"}, "plink2 --pfile"),
    ],
)
def test_faults(tmp_path, files, message):
    put(tmp_path, map=MAP)
    with pytest.raises(InputError, match=message):
        read(put(tmp_path, **files), tmp_path / "g.places" if "places" in files else None)


@pytest.mark.parametrize("name", FORMATS)
def test_empty_cut_and_damaged_files(tmp_path, name):
    path = write(tmp_path / name, *herd())
    whole = path.read_bytes()
    packed = gzip.compress(whole)
    for content, message in [
        (b"", "the file is empty"),
        (packed[:-12], "the compressed stream is cut off"),
        (b"".join(bgzip(whole)[:-1]), "the compressed stream is cut off"),
        (packed[:-8] + bytes(8), "the compressed stream is damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{name}: {message}"):
            read(path)


def test_a_line_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "PIECE", 16)
    monkeypatch.setattr(streams, "LONGEST_LINE", 50)
    with pytest.raises(InputError, match="line 2: the line is longer than the limit"):
        read(put(tmp_path, txt="a 0\nb " + 100 * "1"))


def without_lines(count):
    return lambda text: b"".join(text.splitlines(keepends=True)[count:])


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        ("bed", lambda old: old[:-1], "242 bytes.*60 marker.*14 sample.*243.*truncated"),
        ("bed", lambda old: old + b"\0", "too long"),
        ("bed", lambda old: gzip.compress(old[:-1]), "242 bytes.*truncated"),
        ("bed", lambda old: gzip.compress(old + b"\0"), "244 bytes.*too long"),
        ("bed", lambda old: old[:2] + b"\0" + old[3:], "sample-major.*--make-bed"),
        ("bed", lambda old: b"chr1\t10\t20\n", "does not begin as PLINK's"),
        ("bim", without_lines(1), "the .bim should have 60 lines"),
        ("bim", lambda old: old + b"1 x 0 5 A\n", "g.bim, line 61: the line is too short"),
        ("fam", without_lines(2), "the .fam should have 13 to 16 lines"),
        ("fam", without_lines(1), "the .fam has lost lines"),
        ("fam", lambda old: b"FID IID PAT MAT SEX PHENOTYPE\n" + old, "has too many lines"),
        ("fam", lambda old: old + b"f 0 0 0 -9\n", "g.fam, line 15: the line is too short"),
        ("fam", lambda old: b"\n", "g.fam: the file is empty"),
    ],
)
def test_bed_and_companions_that_disagree(tmp_path, ending, change, message):
    animals, markers, counts = herd(14, 60)
    path = write(tmp_path / "g.bed", animals, markers, np.roll(counts, 1, axis=0))
    file = path.with_suffix(f".{ending}")
    file.write_bytes(change(file.read_bytes()))
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_folder_is_sorted_into_batches(tmp_path):
    for name in ("a.bed", "b.ped.gz", "c.vcf.gz", "d.txt"):
        write(tmp_path / name, *herd())
    for name in ("a.log", "a.nosex", "c.vcf.gz.tbi", "d.txt_XrefID"):
        (tmp_path / name).touch()
    found = batches(*sorted(tmp_path.iterdir()), marker_map=tmp_path / "d.map.txt")
    assert {batch.name: [at.name for at in batch.companions] for batch in found} == {
        "a.bed": ["a.bim", "a.fam"],
        "b.ped.gz": ["b.map"],
        "c.vcf.gz": [],
        "d.txt": ["d.map.txt"],
    }
    for name, message in {"a.bim": "goes with a .bed", "a.log": "goes with a genotype"}.items():
        with pytest.raises(InputError, match=f"{name}: the file {message}"):
            batches(tmp_path / "c.vcf.gz", tmp_path / name)
    with pytest.raises(InputError, match="the map of d.txt is not found"):
        batches(tmp_path / "d.txt", marker_map=tmp_path / "absent")
    with pytest.raises(InputError, match="names only the map"):
        batches(tmp_path / "d.map.txt", marker_map=tmp_path / "d.map.txt")
    (tmp_path / "a.fam").unlink()
    with pytest.raises(InputError, match="there is no 'a.fam' beside it"):
        batches(tmp_path / "a.bed")


def test_a_failure_of_the_taker_is_not_laid_on_the_file(tmp_path):
    def take(block):
        raise PermissionError

    with pytest.raises(PermissionError):
        read_batch(batches(write(tmp_path / "g.bed", *herd()))[0], take)


def test_write_bed(tmp_path):
    contents, counts = read(write(tmp_path / "g.bed", *herd()))
    markers = contents.markers.with_columns(chromosome=pl.lit(None, pl.String))
    copy = Location.of(tmp_path / "copy.bed")
    write_bed(copy, contents.samples, markers, counts.astype(np.int8))
    assert copy.read_bytes() == (tmp_path / "g.bed").read_bytes()
    again, _ = read(copy.url)
    assert again.markers.equals(markers)
    assert again.samples.equals(contents.samples)
    with pytest.raises(InputError, match="cannot hold the name 'a b'"):
        write_bed(copy, ["a b"], markers, counts[:1].astype(np.int8))


def test_files_on_s3(tmp_path, s3, bucket):
    animals, markers, counts = herd()
    for name in ("g.bed", "g.vcf.gz", "g.txt"):
        write(tmp_path / name, animals, markers, counts)
    for file in tmp_path.iterdir():
        s3.pipe_file(f"{bucket}/{file.name}", file.read_bytes())
    for name in ("g.bed", "g.vcf.gz", "g.txt"):
        assert (read(f"{bucket}/{name}", f"{bucket}/g.map.txt")[1] == counts).all()


def test_plinks_own_ped_and_raw_agree(shared):
    (ped, spelt), (raw, counted) = (
        read(shared / "data/plink_text" / n) for n in ("test.ped", "test.raw")
    )
    assert ped.samples["animal"].equals(raw.samples["animal"])
    assert ped.markers["marker"].equals(raw.markers["marker"])
    same = ped.markers["counted"].eq_missing(raw.markers["counted"]).to_numpy()
    assert (np.where(same | (spelt < 0), spelt, 2 - spelt) == counted).all()


@pytest.mark.parametrize(
    ("name", "marker_map", "shape"),
    [
        ("pine/genotypes.bed", None, (926, 4853)),
        ("blupf90/genomic/marker.txt", "blupf90/genomic/chrmap.txt", (1500, 3000)),
        ("blupf90/g_inverse/snp6.txt", None, (15, 100)),
        ("blupf90/renum/ssGBLUP/snp1", None, (9, 100)),
    ],
)
def test_real_files(shared, name, marker_map, shape):
    contents, calls = read(shared / "data" / name, marker_map and shared / "data" / marker_map)
    assert (calls.shape, contents.warnings) == (shape, [])
