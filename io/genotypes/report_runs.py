"""Tells which sample and marker each line of a FinalReport is of, and that none is lost.

A *run* is the lines of one sample, or of one marker if the report is ordered so. Its *members* are
then the markers, or the samples. Every run must have those of the first.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import polars as pl

from canonblup.io.errors import InputError
from canonblup.io.genotypes.fields import Indices, Lines, spelt
from canonblup.io.genotypes.names import Gathered
from canonblup.io.tables.faults import quoted

_REMEDY = "Check that the file is whole, and give each chip a file of its own."
_LONGEST_RUN = 5_000_000  # lines


class Runs:
    """Yields lines with their places, which count the members of one run after another."""

    def __init__(self, columns: dict[str, int], pieces: Iterator[Lines]) -> None:
        held = list(itertools.islice(pieces, 2))
        self._name = held[0].name
        samples = pl.concat(lines.column(columns["sample"]) for lines in held)
        self.by_sample = len(samples) < 2 or samples[0] == samples[1]
        if not self.by_sample:  # unless a marker's first sample is there twice
            markers = pl.concat(lines.column(columns["marker"]) for lines in held)
            self.by_sample = markers[0] != markers[1]
        self._kinds = ("sample", "marker") if self.by_sample else ("marker", "sample")
        self._own, self._member = (columns[kind] for kind in self._kinds)
        of_markers = {key: at for key, at in columns.items() if key != "sample"}
        tabled = [{"animal": columns["sample"]}, of_markers]
        self._of_runs, of_members = tabled if self.by_sample else tabled[::-1]
        self._members, self._runs = self._first_run(held, pieces, of_members), Gathered()
        self._names = self._members.to_series()
        self._spellings = spelt(self._names)
        self._pieces, self.length = itertools.chain(held, pieces), len(self._names)
        self._count, self._current, self.line = 0, "", 0

    def _first_run(
        self, held: list[Lines], pieces: Iterator[Lines], columns: dict[str, int]
    ) -> pl.DataFrame:
        """Its members. `held` gains the pieces that this takes."""
        own, member, rows = held[0].word(0, self._own), held[0].word(0, self._member), Gathered()
        for k in itertools.count():
            lines = held[k]
            others = lines.column(self._own) != own
            if self.by_sample:  # the same ID may follow at once, for a second sample
                others |= (lines.column(self._member) == member) & pl.Series(
                    lines.numbers > held[0].numbers[0]
                )
            rows.add(lines.only(slice(others.index_of(True))), **columns)
            held += itertools.islice(pieces, 1)
            if others.any() or k + 1 == len(held):
                break
            if lines.numbers[-1] > _LONGEST_RUN:
                raise InputError(
                    f"{lines.place(-1)}: the {self._kinds[0]} {quoted(own)} has more than the "
                    f"limit of {_LONGEST_RUN:,} lines. Check the columns Sample ID and SNP Name."
                )
        return rows.table(self._name)

    @property
    def begun(self) -> int:
        return -(-self._count // self.length)

    @property
    def ended(self) -> int:
        return self._count // self.length

    def __iter__(self) -> Iterator[tuple[Lines, Indices]]:
        for lines in self._pieces:
            places = np.arange(self._count, self._count + len(lines))
            members = places % self.length
            firsts = np.flatnonzero(members == 0)
            self._check_runs(lines, firsts)
            if not lines.spell(self._member, self._spellings.take(members, axis=0)).all():
                places += self._looked_up(lines) - members
            if len(firsts):
                self._runs.add(lines.only(members == 0), **self._of_runs)
            self._count, self.line = self._count + len(lines), int(lines.numbers[-1])
            self._current = lines.word(-1, self._own)
            yield lines, places
        if left := self._count % self.length:
            raise InputError(f"{self._name}, line {self.line}: {self._short(self._current, left)}")

    def _check_runs(self, lines: Lines, firsts: Indices) -> None:
        """Within a run, every line must have the name that the first has."""
        changed = lines.changes(self._own)
        changed[0] = lines.word(0, self._own) != self._current
        changed[firsts] = False
        if changed.any():
            line = int(changed.argmax())
            self._looked_up(lines.only(slice(line + 1)))  # a longer run has the better message
            own = lines.word(line - 1, self._own) if line else self._current
            found = (self._count + line) % self.length
            raise InputError(f"{lines.place(line)}: {self._short(own, found)}")

    def _short(self, own: str, found: int) -> str:
        return (
            f"the {self._kinds[0]} {quoted(own)} ends after {found:,} {self._kinds[1]}(s), but the "
            f"first has {self.length:,}. The lines of each {self._kinds[0]} must follow each "
            f"other. {_REMEDY}"
        )

    def _looked_up(self, lines: Lines) -> Indices:
        """The members of lines that are not in the first run's order."""
        names, known = lines.column(self._member), self._names.is_first_distinct()
        found = names.replace_strict(self._names.filter(known), known.arg_true(), default=None)
        if (line := found.index_of(None)) is not None:
            own = lines.word(line, self._own)
            raise InputError(
                f"{lines.place(line)}: the {self._kinds[0]} {quoted(own)} has "
                f"the {self._kinds[1]} {quoted(names[line])}, and the first has not. {_REMEDY}"
            )
        return found.to_numpy().astype(np.int64)

    def markers_at(self, places: Indices) -> Indices:
        return places % self.length if self.by_sample else places // self.length

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The samples and the markers so far."""
        runs = self._runs.table(self._name)
        return (runs, self._members) if self.by_sample else (self._members, runs)

    def describe(self, place: int) -> tuple[str, str]:
        """Its line, if its run is in the first one's order, and its marker."""
        (run, member), runs = divmod(place, self.length), self._runs.table(self._name)
        marker = self._names[member] if self.by_sample else runs["marker"][run]
        return f"{self._name}, line {runs['row'][run] + member}", marker

    def repeat_fault(self, place: int) -> InputError:
        """For a place that no line took."""
        (run, member), runs = divmod(place, self.length), self._runs.table(self._name)
        return InputError(
            f"{self._name}, line {runs['row'][run]}: the {self._kinds[0]} {quoted(runs[run, 0])} "
            f"lacks the {self._kinds[1]} {quoted(self._names[member])}, and has another twice. "
            f"{_REMEDY}"
        )
