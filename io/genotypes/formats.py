"""Tells the format of a genotype file, by its ending or else by its content."""

import codecs
import re
from typing import Literal

from canonblup.io.errors import InputError
from canonblup.io.genotypes.faults import ANY_SPECIES, empty_file
from canonblup.io.genotypes.plink import LEADING, MAGIC
from canonblup.io.genotypes.streams import Stream
from canonblup.io.location import Location
from canonblup.io.tables.decoding import wide_encoding

Format = Literal["bed", "ped", "tped", "raw", "vcf", "blupf90"]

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
    """The URL up to the ending, and the ending in lower case. That of gzip does not count."""
    plain = re.sub(r"\.b?gz$", "", location.url, flags=re.IGNORECASE)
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
    text = start.removeprefix(codecs.BOM_UTF8).decode(wide_encoding(start) or "latin-1", "replace")
    if not (lines := text.strip().splitlines()):
        raise empty_file(name)
    words = lines[0].split() or [""]
    if words[0].startswith(("##fileformat=VCF", "#CHROM")):
        return "vcf"
    if words[:2] in (["FID", "IID"], ["#FID", "IID"]):
        return "raw"
    # Fractions too, so that the reader can refuse them by name.
    if re.fullmatch(r"\s*\S+\s+(?:\d[\d.]*|\d{8}\S*|(?:\d\.\d+\s*)+[\d.]*)\s*", lines[0]):
        return "blupf90"
    calls = words[LEADING:]
    counts = all(word in "01259" for word in words[1:])  # parted by blanks, which no format has
    if calls and not counts and all(len(call) <= 2 and call.isalnum() for call in calls):
        return "ped"
    raise InputError(
        f"{name}: the file is in no known format of genotypes. Give PLINK's .bed, .ped, .tped or "
        ".raw, a VCF, or a BLUPF90 marker file, whose lines hold an ID, blanks, and a digit for "
        "each marker with nothing between. Only gzip is unpacked. If the file holds no genotypes, "
        "name the files that do, in place of their folder."
    )


def _to_convert(name: str, ending: str) -> InputError:
    title, command = _CONVERSIONS[ending]
    return InputError(f"{name}: {title} format is not read. Convert it with: {command}")
