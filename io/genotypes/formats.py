"""Tells the format of a genotype file, by its ending or else by its content."""

import re
from typing import Literal

from canonblup.io.errors import InputError
from canonblup.io.genotypes.faults import ANY_SPECIES, NO_GENOTYPES, empty_file
from canonblup.io.genotypes.fields import delimiter_of
from canonblup.io.genotypes.maps import is_map_header
from canonblup.io.genotypes.names import ID_COLUMNS
from canonblup.io.genotypes.plink import LEADING, MAGIC
from canonblup.io.genotypes.report_layout import CODINGS
from canonblup.io.genotypes.streams import Stream, lines_in
from canonblup.io.location import Location

Format = Literal["bed", "ped", "tped", "raw", "vcf", "blupf90", "report", "table", "columns", "map"]

# How the tables begin that are not text: Parquet, Arrow's file and stream, and workbooks.
PARQUET, ARROW, ARROW_STREAM = b"PAR1\x15", b"ARROW1\0", b"\xff\xff\xff\xff"
_COLUMNS = (PARQUET, ARROW, ARROW_STREAM, b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_REPORT = re.compile(
    rf"^\W*\[(?:Header|Data)\]|Allele ?1 *(?:[-_.\u2013]|{'|'.join(CODINGS)})", re.IGNORECASE
)

_BY_ENDING: dict[str, Format] = {
    ".bed": "bed",
    ".ped": "ped",
    ".tped": "tped",
    ".raw": "raw",
    ".vcf": "vcf",
}
_CONVERSIONS = {
    ".bcf": ("BCF", "bcftools view -Oz -o NEW.vcf.gz NAME.bcf"),
    ".pgen": ("PLINK 2's .pgen", f"plink2 --pfile NAME {ANY_SPECIES} --make-bed --out NEW"),
}
_CONVERSIONS[".pvar"] = _CONVERSIONS[".psam"] = _CONVERSIONS[".pgen"]
_SEEN = 1 << 12  # bytes


def stem_and_ending(location: Location) -> tuple[str, str]:
    """The URL up to the ending, and the ending in lower case. A compression's does not count."""
    plain = re.sub(r"\.(?:b?gz|bz2|xz|zst|zip)$", "", location.url, flags=re.IGNORECASE)
    found = re.search(r"_XrefID$", plain) or re.search(r"\.[^./]*$", plain)
    return (plain[: found.start()], found[0].lower()) if found else (plain, "")


def format_of(location: Location, name: str) -> Format:
    ending = stem_and_ending(location)[1]
    if ending in _BY_ENDING:
        return _BY_ENDING[ending]
    if ending in _CONVERSIONS:
        raise _to_convert(name, ending)
    with Stream(location, name) as stream:
        start = stream.read(_SEEN)
    if start.startswith(b"BCF\2"):
        raise _to_convert(name, ".bcf")
    if start.startswith(MAGIC):
        if start[2:3] > b"\1":
            raise _to_convert(name, ".pgen")
        return "bed"
    if start.startswith(_COLUMNS):
        return "columns"
    if not (lines := lines_in(start)):
        raise empty_file(name)
    return _of_text(lines, name)


def _of_text(lines: list[str], name: str) -> Format:
    words = lines[0].split()
    if words[0].startswith(("##fileformat=VCF", "#CHROM")):
        return "vcf"
    if words[:2] in (["FID", "IID"], ["#FID", "IID"]):
        return "raw"
    if _REPORT.search(lines[0]):
        return "report"
    if is_map_header(lines[0]):
        return "map"
    if re.fullmatch(r"\s*[^\s,;]+\s+(?:\d[\d.]*|\d{8}\S*)\s*", lines[0]):
        return "blupf90"
    alleles = words[LEADING:]
    counts = all(re.fullmatch("[01259]|NA", word) for word in words[1:-1])
    # A header may name its markers with two characters, but no .ped has a header.
    headed = words[0].strip('"').lower() in ID_COLUMNS
    spelt = all(len(call) <= 2 and call.isalnum() for call in alleles)
    if alleles and spelt and not (counts or headed):
        return "ped"
    if len(lines[0].split(delimiter_of(lines[0]))) > 2:
        return "table"
    raise InputError(
        f"{name}: the file is in no known format of genotypes. Give PLINK's .bed, .ped, .tped or "
        ".raw, a VCF, Illumina's FinalReport, a table of 0, 1 and 2 with a row for each animal, or "
        f"a BLUPF90 marker file. {NO_GENOTYPES}"
    )


def _to_convert(name: str, ending: str) -> InputError:
    title, command = _CONVERSIONS[ending]
    return InputError(f"{name}: {title} format is not read. Convert it with: {command}")
