"""Reads BLUPF90's marker files, with a digit for each call, and their maps."""

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Bytes, Contents, Take
from canonblup.io.genotypes.faults import unknown_call
from canonblup.io.genotypes.fields import Lines, first_of, read_lines
from canonblup.io.genotypes.names import Gathered, marker_table, numbered_markers, sample_table
from canonblup.io.genotypes.packing import BySample
from canonblup.io.location import Location

_CALLS = np.full(256, MISSING + 1, np.uint8)
_CALLS[list(b"01259")] = 0, 1, 2, MISSING, MISSING
_HEADER = {"marker": "SNP_ID", "chromosome": "CHR", "position": "POS"}
_MOST_CHROMOSOMES = 100  # beyond which a column without a header is rather one of positions
_NAME_THEM = "Put a header on the first line that names the columns SNP_ID, CHR and POS."


def read_blupf90(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    markers, source, blocks, samples = None, "", None, Gathered()
    for marker_map in batch.companions:
        source = batch.name_of(marker_map)
        markers = _read_map(marker_map, source, warnings)
    for lines in read_lines(batch.location, batch.name, warnings):
        _check_form(lines)
        if markers is None:
            markers, source = numbered_markers(len(lines.word(0, 1))), f"line {lines.numbers[0]}"
        blocks = blocks or BySample(len(markers), take, most_calls)
        blocks.add(_calls(lines, markers["marker"], source))
        samples.add(lines, animal=0)
    assert blocks is not None
    assert markers is not None
    table = sample_table(samples.table(batch.name), batch.name, warnings)
    blocks.flush()
    numbered = markers["marker"].equals(numbered_markers(len(markers))["marker"])
    return Contents(table, markers, numbered, warnings)


def _check_form(lines: Lines) -> None:
    points = np.flatnonzero(lines.text == ord("."))
    fields = np.searchsorted(lines.starts, points, side="right") - 1 if len(points) else points
    if len(fields := fields[~np.isin(fields, lines.firsts)]):
        line = int(np.searchsorted(lines.firsts, fields[0])) - 1
        raise InputError(
            f"{lines.place(line)}: there is a decimal point among the calls, and fractional "
            "genotypes are not read. Write each call as 0, 1 or 2, or 5 if it is missing."
        )
    lines.require(
        2, "needs 2: the animal's ID, and then a digit for each marker with nothing between."
    )


def _calls(lines: Lines, names: pl.Series, source: str) -> Bytes:
    """`source` is what gave the number of markers."""
    starts, lengths = (column[:, 0] for column in lines.grid(1))
    if (wrong := lengths != len(names)).any():
        line = int(wrong.argmax())
        raise InputError(
            f"{lines.place(line)}: the line has {lengths[line]:,} call(s), but {source} has "
            f"{len(names):,} marker(s). Check that both are whole, and give each chip a file of "
            "its own."
        )
    calls: Bytes = _CALLS.take(sliding_window_view(lines.text, len(names))[starts])
    if calls.max() > MISSING:
        line, marker = first_of(calls > MISSING)
        remedy = "Write 0, 1 or 2, or 5 for a missing call."
        raise unknown_call(lines.place(line), names[marker], lines.word(line, 1)[marker], remedy)
    return calls


def _read_map(location: Location, name: str, warnings: list[str]) -> pl.DataFrame:
    rows, width, headed = Gathered(), 0, False
    columns = {key: column for column, key in enumerate(_HEADER)}
    for lines in read_lines(location, name, warnings):
        if not width:
            words = [word.strip('#"').upper() for word in lines.words(0)]
            width = max(len(words), len(_HEADER))
            if headed := any(title in words for title in _HEADER.values()):
                if absent := [title for title in _HEADER.values() if title not in words]:
                    raise InputError(f"{lines.place(0)}: there is no {absent[0]}. {_NAME_THEM}")
                columns = {key: words.index(title) for key, title in _HEADER.items()}
                lines = lines.only(slice(1, None))
            elif width > len(_HEADER):
                columns["name"] = len(_HEADER)
        lines.require(
            width, f"needs {width}, with the marker, chromosome and position. Correct it."
        )
        rows.add(lines, **columns)
    table = rows.table(name, "markers")
    return marker_table(table if headed else _headless(table, name), name)


def _headless(table: pl.DataFrame, name: str) -> pl.DataFrame:
    """Older maps number the markers, and perhaps name them after POS. The lines follow the calls,
    whatever those numbers are."""
    numbered = not table["marker"].cast(pl.Int64, strict=False).has_nulls()
    distinct = {key: table[key].n_unique() for key in _HEADER}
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
