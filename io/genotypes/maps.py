"""Reads the maps that name markers and give their places: BLUPF90's, Illumina's and PLINK's."""

import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.fields import delimiter_of, read_lines
from canonblup.io.genotypes.names import Gathered, marker_table
from canonblup.io.genotypes.plink import read_markers
from canonblup.io.genotypes.streams import first_lines
from canonblup.io.location import Location
from canonblup.io.tables.header import folded

_TITLES = {
    "marker": ("snp_id", "marker", "snp_name", "name"),
    "chromosome": ("chr", "chromosome", "chrom"),
    "position": ("pos", "position", "mapinfo"),
}
_MOST_CHROMOSOMES = 100  # beyond which a column without a header is rather one of positions
_NAME_THEM = "Put a header on the first line that names the columns SNP_ID, CHR and POS."


def _titled(words: list[str]) -> dict[str, int]:
    """The columns that a header names."""
    words = [folded(word.strip('"')) for word in words]
    found = ((key, next((t for t in titles if t in words), "")) for key, titles in _TITLES.items())
    return {key: words.index(title) for key, title in found if title}


def is_map_header(line: str) -> bool:
    words = line.split(delimiter_of(line))
    return len(words) <= 30 and len(_titled(words)) == len(_TITLES)


def read_map(location: Location, name: str, warnings: list[str]) -> pl.DataFrame:
    """In the order of its lines."""
    header = next(iter(first_lines(location, name, 1 << 12)), "")
    delimiter = delimiter_of(header) if is_map_header(header) else None
    rows, width, titled = Gathered(), 0, dict[str, int]()
    columns = {key: column for column, key in enumerate(_TITLES)}
    for lines in read_lines(location, name, warnings, delimiter, quotes=True):
        if not width:
            width = max(int(lines.widths[0]), len(_TITLES))
            if titled := _titled(lines.words(0).to_list()):
                if absent := [titles[0] for key, titles in _TITLES.items() if key not in titled]:
                    raise InputError(
                        f"{lines.place(0)}: there is no {absent[0].upper()}. {_NAME_THEM}"
                    )
                columns, lines = titled, lines.only(slice(1, None))
            elif width > len(_TITLES):
                columns["name"] = len(_TITLES)
        lines.require(
            width, f"needs {width}, with the marker, chromosome and position. Correct it."
        )
        rows.add(lines, **columns)
    table = rows.table(name, "markers")
    return marker_table(table if titled else _headless(table, name), name)


def read_places(location: Location, name: str, warnings: list[str]) -> pl.DataFrame:
    """For markers that have names. Then PLINK's files cannot be mistaken for another map."""
    try:
        return read_map(location, name, warnings)
    except InputError:
        if not location.name.lower().endswith((".map", ".bim")):
            raise
    return read_markers(location, name, warnings, alleles=location.name.lower().endswith(".bim"))


def _headless(table: pl.DataFrame, name: str) -> pl.DataFrame:
    """Older maps number the markers, and perhaps name them after POS. The lines follow the calls,
    whatever those numbers are."""
    numbered = not table["marker"].cast(pl.Int64, strict=False).has_nulls()
    distinct = {key: table[key].n_unique() for key in _TITLES}
    if (
        ("name" in table.columns and not numbered)
        or distinct["chromosome"] > distinct["marker"]
        or distinct["chromosome"] > max(distinct["position"], _MOST_CHROMOSOMES)
    ):
        raise InputError(
            f"{name}: the columns do not look like marker, chromosome and position, in that "
            f"order. {_NAME_THEM}"
        )
    return table.with_columns(marker="name") if "name" in table.columns else table
