"""Writes genotypes in each format, plainly, and with no code of the product."""

import gzip
from pathlib import Path

import numpy as np


def write(path, animals, markers, counts, places=None, compound=False, both_alleles=True):
    """The ending picks the format: .bed, .ped, .raw, .vcf, or .txt for BLUPF90, whose map is
    <stem>.map.txt; a further .gz compresses the main file. `markers` are (name, counted allele,
    other allele), and `counts` is animals by markers, with -1 for a missing call. `places` are
    (chromosome, position). `compound` is for a .ped, and `both_alleles` for a .raw."""
    path = Path(path)
    plain = path.with_suffix("") if path.suffix == ".gz" else path
    counts = np.asarray(counts).reshape(len(animals), len(markers))
    places = places or [("1", 100 * (k + 1)) for k in range(len(markers))]
    markers = [(*marker, *place) for marker, place in zip(markers, places, strict=True)]
    writers = {
        ".bed": lambda: _bed(plain, animals, markers, counts),
        ".ped": lambda: _ped(plain, animals, markers, counts, "" if compound else " "),
        ".raw": lambda: _raw(animals, markers, counts, both_alleles),
        ".vcf": lambda: _vcf(animals, markers, counts),
        ".txt": lambda: _blupf90(plain, animals, markers, counts),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    content = writers[plain.suffix]()
    path.write_bytes(content if path == plain else gzip.compress(content, 1, mtime=0))
    return path


def final_report(
    animals,
    markers,
    counts,
    codings=("AB",),
    delimiter="\t",
    by_marker=False,
    matrix=False,
    places=False,
):
    """Its lines. The counted allele is A in the coding AB, and a heterozygote's bases are sorted.
    `places` may be True, or as for `write`."""

    def call(coding, i, k):
        first, second = "AB" if coding == "AB" else markers[k][1:]
        return [second * 2, "".join(sorted(first + second)), first * 2, "--"][counts[i][k]]

    head = [["[Header]"], ["GSGT Version", "2.0.4"], ["Content", "", "chip.bpm"]]
    head += [["Num SNPs", len(markers)], ["Num Samples", len(animals)], ["[Data]"]]
    pairs = [(i, k) for i in range(len(animals)) for k in range(len(markers))]
    places = [("1", 100 * (k + 1)) for k in range(len(markers))] if places is True else places
    if matrix:
        rows = [["", *animals]] + [
            [name, *(f"{call('AB', i, k)}|0.9" for i in range(len(animals)))]
            for k, (name, *_) in enumerate(markers)
        ]
    else:
        alleles = [f"Allele{k} - {coding}" for coding in codings for k in (1, 2)]
        rows = [
            ["SNP Name", "Sample ID", *alleles, "GC Score", *["Chr", "Position"] * bool(places)]
        ]
        rows += [
            [markers[k][0], animals[i], *"".join(call(coding, i, k) for coding in codings), 0.9]
            + ([*places[k]] if places else [])
            for i, k in (sorted(pairs, key=lambda pair: pair[1]) if by_marker else pairs)
        ]
    return [delimiter.join(map(str, row)) for row in head + rows]


def _text(lines):
    return "".join(f"{line}\n" for line in lines).encode()


def _leading(animal):
    return f"herd {animal} 0 0 0 -9"


def _bed(path, animals, markers, counts):
    path.with_suffix(".fam").write_bytes(_text(map(_leading, animals)))
    bim = (f"{c}\t{name}\t0\t{at}\t{a}\t{b}" for name, a, b, c, at in markers)
    path.with_suffix(".bim").write_bytes(_text(bim))
    low, high = (counts.T == 0) | (counts.T == -1), (counts.T == 0) | (counts.T == 1)
    bits = np.stack([low, high], axis=2).reshape(len(markers), -1)
    return bytes([0x6C, 0x1B, 1]) + np.packbits(bits, axis=1, bitorder="little").tobytes()


def _ped(path, animals, markers, counts, gap):
    path.with_suffix(".map").write_bytes(_text(f"{c}\t{m}\t0\t{at}" for m, _, _, c, at in markers))
    calls = [
        [f"{b}{gap}{b}", f"{b}{gap}{a}", f"{a}{gap}{a}", f"0{gap}0"] for _, a, b, *_ in markers
    ]
    return _text(
        " ".join([_leading(animal), *(call[n] for call, n in zip(calls, row, strict=True))])
        for animal, row in zip(animals, counts.tolist(), strict=True)
    )


def _raw(animals, markers, counts, both_alleles):
    names = [f"{name}_{a}(/{b})" if both_alleles else f"{name}_{a}" for name, a, b, *_ in markers]
    rows = np.array(["0", "1", "2", "NA"])[counts].tolist()
    lines = (" ".join([_leading(animal), *row]) for animal, row in zip(animals, rows, strict=True))
    return _text([" ".join(["FID IID PAT MAT SEX PHENOTYPE", *names]), *lines])


def _vcf(animals, markers, counts):
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *animals]
    rows = np.array(["0/0", "0/1", "1/1", "./."])[counts.T].tolist()
    lines = (
        "\t".join([f"{c}\t{at}\t{name}\t{b}\t{a}\t.\tPASS\t.\tGT", *row])
        for (name, a, b, c, at), row in zip(markers, rows, strict=True)
    )
    return _text(["##fileformat=VCFv4.2", "\t".join(map(str, header)), *lines])


def _blupf90(path, animals, markers, counts):
    places = (f"{name} {c} {at}" for name, _, _, c, at in markers)
    path.with_suffix(".map.txt").write_bytes(_text(["SNP_ID CHR POS", *places]))
    width = max(len(str(animal)) for animal in animals)
    rows = np.array(list("0125"))[counts].tolist()
    return _text(f"{a!s:<{width}} {''.join(row)}" for a, row in zip(animals, rows, strict=True))
