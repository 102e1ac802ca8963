"""Reads BLUPF90's marker files, with a digit for each call or four characters for each dosage."""

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Bytes, Contents, Take
from canonblup.io.genotypes.counts import UNREADABLE, Counts
from canonblup.io.genotypes.faults import unknown_call
from canonblup.io.genotypes.fields import Lines, first_of, read_lines
from canonblup.io.genotypes.maps import read_map
from canonblup.io.genotypes.names import Gathered, are_numbered, numbered_markers, sample_table
from canonblup.io.genotypes.packing import BySample

_CALLS = np.full(256, UNREADABLE, np.uint8)
_CALLS[list(b"01259")] = 0, 1, 2, MISSING, MISSING
_DOSAGE = 4  # characters, as in 1.25


def read_blupf90(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    markers, source, blocks, samples, size = None, "", None, Gathered(), 0
    dosages = Counts((), (5, 9), "Write every dosage as 1.25 is, or 5.00 for a missing one.")
    for marker_map in batch.companions:
        source = batch.name_of(marker_map)
        markers = read_map(marker_map, source, warnings)
    for lines in read_lines(batch.location, batch.name, warnings):
        lines.require(
            2, "needs 2: the animal's ID, and then a digit for each marker with nothing between."
        )
        size = size or (_DOSAGE if lines.word(0, 1)[1:2] == "." else 1)
        if markers is None:
            markers = numbered_markers(max(len(lines.word(0, 1)) // size, 1))
            source = f"line {lines.numbers[0]}"
        blocks = blocks or BySample(len(markers), take, most_calls)
        characters = _characters(lines, len(markers), size, source)
        blocks.add(_calls(lines, characters, markers["marker"], dosages))
        samples.add(lines, animal=0)
    assert blocks is not None
    assert markers is not None
    table = sample_table(samples.table(batch.name), batch.name, warnings)
    blocks.flush()
    return Contents(table, markers, are_numbered(markers), warnings + dosages.warnings(batch.name))


def _characters(lines: Lines, markers: int, size: int, source: str) -> Bytes:
    """Samples x markers x the `size` of a call. `source` is what gave the number of markers."""
    starts, lengths = (column[:, 0] for column in lines.grid(1))
    if (wrong := lengths != markers * size).any():
        line = int(wrong.argmax())
        raise InputError(
            f"{lines.place(line)}: the line has {lengths[line] / size:,.10g} call(s), but {source} "
            f"has {markers:,} marker(s). Check that both are whole, and give each chip a file of "
            "its own."
        )
    return sliding_window_view(lines.text, markers * size)[starts].reshape(-1, markers, size)


def _calls(lines: Lines, characters: Bytes, names: pl.Series, dosages: Counts) -> Bytes:
    if characters.shape[2] == _DOSAGE:
        digits = characters[:, :, [0, 2, 3]] - np.uint8(ord("0"))
        sound = (digits.max(axis=2) <= 9) & (characters[:, :, 1] == ord("."))
        calls = dosages.of_numbers(np.where(sound, digits @ [1, 0.1, 0.01], np.inf))
        remedy = dosages.remedy
    else:
        calls, remedy = (
            _CALLS.take(characters[:, :, 0]),
            "Write 0, 1 or 2, or 5 for a missing call.",
        )
    if calls.max() == UNREADABLE:
        line, marker = first_of(calls == UNREADABLE)
        call = characters[line, marker].tobytes().decode(errors="replace")
        raise unknown_call(lines.place(line), names[marker], call, remedy)
    return calls
