"""Reads Illumina's FinalReport, with a line for each sample and marker, or as a matrix.

The lines come in *runs*: all markers of one sample after another, or all samples of one marker.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Batch, Bytes, Contents, Take
from canonblup.io.genotypes.faults import half_missing, unknown_call
from canonblup.io.genotypes.fields import Indices, Lines, first_of
from canonblup.io.genotypes.names import Gathered, marker_table, sample_table
from canonblup.io.genotypes.packing import ByMarker, BySample
from canonblup.io.genotypes.ped import NO_ALLELE, allele_names, count_alleles
from canonblup.io.genotypes.plink import placed
from canonblup.io.genotypes.report_layout import Layout, open_report
from canonblup.io.genotypes.report_runs import Runs
from canonblup.io.tables.faults import quoted

_LETTERS = b"ABCGTID"  # I and D are an insertion and a deletion
_ALLELES = np.zeros(256, np.uint8)  # 0 for what is no allele
_ALLELES[list(_LETTERS + b"-0")] = [*_LETTERS, NO_ALLELE, NO_ALLELE]
_SLOTS = np.zeros(256, np.uint8)
_SLOTS[list(_LETTERS)] = range(1, 8)
_REMEDY = "Write each allele as A or B, as its base, or as - if it is missing."


def read_final_report(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    layout, pieces = open_report(batch, warnings)
    read = _read_matrix if layout.is_matrix else _read_long
    samples, markers = read(
        layout, _one_ahead(_of_one_width(layout, pieces)), take, most_calls, warnings
    )
    return Contents(samples, markers, False, warnings)


def _one_ahead(pieces: Iterator[Lines]) -> Iterator[Lines]:
    """A second thread splits the next piece while the caller works on this one."""
    with ThreadPoolExecutor(1) as thread:
        following = thread.submit(next, pieces, None)
        while (lines := following.result()) is not None:
            following = thread.submit(next, pieces, None)
            yield lines


def _of_one_width(layout: Layout, pieces: Iterator[Lines]) -> Iterator[Lines]:
    width = int(layout.header.widths[0])
    if (first := next(pieces, None)) is None:
        raise InputError(f"{layout.name}: the report has no calls. Copy or export it again.")
    if first.widths[0] == width + 1 and not first.word(0, width):  # lines end in a delimiter
        width += 1
    for lines in itertools.chain([first], pieces):
        wrong = np.flatnonzero(lines.widths != width)
        if len(wrong) and lines.word(wrong[0], 0).startswith("[Header]"):
            raise InputError(
                f"{lines.place(wrong[0])}: another report begins here, as if files were joined end "
                "to end. Give each report as a file of its own."
            )
        lines.require(
            width, f"the names of the columns need {width}. Check that the file is whole."
        )
        yield lines


class _Calls:
    """Counts the alleles of whole runs, and hands the calls on."""

    def __init__(self, length: int, by_sample: bool, take: Take, most_calls: int) -> None:
        self._by_sample, self.halves = by_sample, 0
        self._blocks = (BySample if by_sample else ByMarker)(length, take, most_calls)
        self._alleles = [np.full((2, length * by_sample), NO_ALLELE, np.uint8)]

    def add(self, letters: Bytes) -> tuple[int, int] | None:
        """`letters` are two x runs x their length. Returns the place of any third allele."""
        if not self._by_sample:
            self._alleles.append(np.full((2, letters.shape[1]), NO_ALLELE, np.uint8))
        pairs = letters.transpose((1, 0, 2) if self._by_sample else (2, 0, 1))
        calls, strange, halves = count_alleles(self._alleles[-1], pairs)
        self._blocks.add(calls if self._by_sample else calls.T)
        self.halves += halves
        return first_of(strange if self._by_sample else strange.T) if strange.any() else None

    def finish(self) -> Bytes:
        """The counted and the other allele, by marker."""
        self._blocks.flush()
        return np.hstack(self._alleles)


def _third_allele(place: str, marker: str) -> InputError:
    return InputError(
        f"{place}: the marker {quoted(marker)} has a third allele, as if the file mixed two "
        "codings or strands. Export all of it in one."
    )


def _read_long(
    layout: Layout, pieces: Iterator[Lines], take: Take, most_calls: int, warnings: list[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    runs = Runs(layout.columns, pieces)
    (coding, columns), *others = layout.codings.items()
    calls, codings = _Calls(runs.length, runs.by_sample, take, most_calls), _Codings(dict(others))
    waiting, done = np.zeros((2, 0), np.uint8), 0  # of the lines before them
    for lines, places in runs:
        letters = np.stack([_letters(lines, k, layout.columns["marker"]) for k in columns])
        codings.learn(lines, runs, places, letters)
        waiting = np.pad(waiting, [(0, 0), (0, runs.begun * runs.length - done - waiting.shape[1])])
        for row, given in zip(waiting, letters, strict=True):
            row[places - done] = given
        if whole := runs.ended * runs.length - done:
            grid = waiting[:, :whole].reshape(2, -1, runs.length)
            if not grid.all():
                raise runs.repeat_fault(done + int(grid[0].argmin()))
            if third := calls.add(grid):
                raise _third_allele(*runs.describe(done + third[0] * runs.length + third[1]))
            waiting, done = waiting[:, whole:], done + whole
    samples, markers, alleles = *runs.tables(), calls.finish()
    along = "samples" if runs.by_sample else "markers"
    warnings += layout.check_counts(along, runs.line, markers=len(markers), samples=len(samples))
    warnings += half_missing(layout.name, calls.halves)
    names = allele_names(alleles)
    if coding == "AB":  # then an allele that no sample has is known too
        names["other"] = names["counted"].replace_strict(
            {"A": "B", "B": "A"}, default=names["other"]
        )
    markers = placed(
        marker_table(markers.with_columns(**names), layout.name), layout.name, warnings
    )
    return sample_table(samples, layout.name, warnings), markers.hstack(codings.names(alleles))


def _letters(lines: Lines, column: int, marker_column: int) -> Bytes:
    starts, lengths = lines.spans(column)
    letters: Bytes = _ALLELES.take(lines.text.take(starts)) * (lengths == 1)
    if not letters.all():
        line = int(letters.argmin())
        marker, call = lines.word(line, marker_column), lines.word(line, column)
        raise unknown_call(lines.place(line), marker, call, _REMEDY)
    return letters


class _Codings:
    """What the further codings call each allele, from the first homozygote that has it. Other
    batches may have only one of them."""

    def __init__(self, columns: dict[str, tuple[int, int]]) -> None:
        self._columns = columns
        self._learnt = np.zeros(0, np.bool_)  # by marker and slot, as the letters are
        self._letters = np.zeros(
            (len(columns), 2, 0), np.uint8
        )  # of a homozygote, and else of both

    def learn(self, lines: Lines, runs: Runs, places: Indices, letters: Bytes) -> None:
        if not self._columns:
            return
        markers = runs.markers_at(places)
        if (more := 8 * (int(markers.max()) + 1) - len(self._learnt)) > 0:
            self._learnt = np.pad(self._learnt, (0, max(more, len(self._learnt))))
            padding = 0, len(self._learnt) - self._letters.shape[2]
            self._letters = np.pad(self._letters, [(0, 0), (0, 0), padding])
        # Slot 0 is for a heterozygote, whose alleles each coding may order in its own way.
        slots = 8 * markers + _SLOTS.take(letters[0]) * (letters[0] == letters[1])
        new = ~self._learnt.take(slots) & (letters[0] != NO_ALLELE) & (letters[1] != NO_ALLELE)
        if new.any():
            self._learnt[slots[new]], lines = True, lines.only(new)
            for known, pair in zip(self._letters, self._columns.values(), strict=True):
                for row, column in zip(known, pair, strict=True):
                    row[slots[new]] = _ALLELES.take(lines.text.take(lines.spans(column)[0]))

    def names(self, alleles: Bytes) -> list[pl.Series]:
        """Columns such as `counted Top` and `other Top`."""
        columns, first = [], 8 * np.arange(alleles.shape[1])
        for coding, letters in zip(self._columns, self._letters, strict=True):
            letters = np.maximum(letters, NO_ALLELE)
            slots, mixed = _SLOTS[alleles], letters[:, first]
            own = np.where(slots > 0, letters[0, first + slots], NO_ALLELE)
            # What one homozygote leaves of a heterozygote is the other allele. With none, the
            # calls are all 1, and the order does not matter.
            own[0] = np.where((own == NO_ALLELE).all(axis=0), mixed[0], own[0])
            rest = np.where(mixed[0] == own[::-1], mixed[1], mixed[0])
            own = np.where(own == NO_ALLELE, rest, own)
            columns += [of.alias(f"{key} {coding}") for key, of in allele_names(own).items()]
        return columns


def _read_matrix(
    layout: Layout, pieces: Iterator[Lines], take: Take, most_calls: int, warnings: list[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A line for each marker, with calls such as AB, or AB|0.93 with the score."""
    ids = layout.header.words(0)[1:]
    if ids.is_empty():
        raise InputError(f"{layout.header.place(0)}: no sample is named. Export the report again.")
    given = pl.DataFrame({"animal": ids, "row": np.arange(2, len(ids) + 2)})
    rows, calls = Gathered(), _Calls(len(ids), False, take, most_calls)
    for lines in pieces:
        starts, lengths = (of[:, : len(ids)] for of in lines.grid(1))
        first, second, after = (lines.text.take(starts + k, mode="clip") for k in range(3))
        letters = _ALLELES[np.stack([first, second])]
        ended: NDArray[np.bool_] = (lengths == 2) | ((lengths > 2) & (after == ord("|")))
        if (wrong := ~(ended & letters.all(axis=0))).any():
            line, sample = first_of(wrong)
            call = lines.word(line, 1 + sample)
            raise unknown_call(lines.place(line), lines.word(line, 0), call, _REMEDY)
        if third := calls.add(letters):
            raise _third_allele(lines.place(third[0]), lines.word(third[0], 0))
        rows.add(lines, marker=0)
    markers = rows.table(layout.name, "markers").with_columns(**allele_names(calls.finish()))
    last = markers["row"][-1]
    warnings += layout.check_counts("markers", last, samples=len(ids), markers=len(markers))
    warnings += half_missing(layout.name, calls.halves)
    return sample_table(given, layout.name, warnings, "column"), marker_table(markers, layout.name)
