"""Finds the header among the first rows of a file, and the wanted columns in it."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from canonblup.io.errors import InputError, listed, nearest
from canonblup.io.tables.faults import EXAMPLES, Fault, Report, quoted
from canonblup.io.tables.labels import PADDING, date_part

SEARCHED_ROWS = 100
MOST_COLUMNS = 100_000
_ALIKE = 0.7  # difflib's ratio, from which a name may be a misspelling of another


@lru_cache(10_000)
def folded(name: str) -> str:
    """`Birth weight`, `birth_weight` and ` BIRTH.WEIGHT` are one name."""
    name = unicodedata.normalize("NFC", name).strip(f"{PADDING}#'").casefold()
    return re.sub(r"[\s_.-]+", "_", name)


@dataclass
class Notes:
    """What the reader of one file has to say, beside the faults."""

    warnings: list[str] = field(default_factory=list)
    set_aside: list[tuple[int, str]] = field(default_factory=list)  # rows, with their reasons
    excluded: int = 0  # rows that a condition left out
    absent: tuple[str, ...] = ()  # the dispensable columns that it lacks
    line_end: bool | None = None  # whether the last line has one; None if that cannot matter


@dataclass(frozen=True)
class Request:
    """The columns to take from one file, and where its faults and warnings go."""

    file: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    essential: tuple[str, ...]  # without these, `check` cannot go on either
    report: Report
    notes: Notes = field(default_factory=Notes)
    remedies: Mapping[str, str] = field(default_factory=dict)  # for columns that may be absent
    dispensable: tuple[str, ...] = ()  # taken as the required ones are, if they are there
    section: str = ""  # of the model file, if it has keys that say how to read the numbers

    def warn(self, message: str) -> None:
        self.notes.warnings.append(message)

    def matches(self, cells: Sequence[str]) -> int:
        """The number of required columns that these names provide."""
        given = {*map(folded, cells)}
        return sum(any(folded(n) in given for n in _providers(name)) for name in self.required)

    def locate(self, header: Sequence[str], hint: str = "") -> dict[str, int]:
        """The position of each wanted column. An exact name wins over one that is merely alike."""
        if len(header) > MOST_COLUMNS:
            raise InputError(
                f"{self.file}: there are {len(header):,} columns, and the limit is "
                f"{MOST_COLUMNS:,}. Remove those that the model does not use."
            )
        names, found, absent = [name.strip(PADDING) for name in header], {}, []
        alike = [folded(name) for name in names]
        for wanted in dict.fromkeys([*self.required, *self.dispensable, *self.optional]):
            for name in _providers(wanted):
                at = [k for k, given in enumerate(names) if given == name]
                if at := at or [k for k, given in enumerate(alike) if given == folded(name)]:
                    break
            if len(at) == 1:
                found[name] = at[0]
            elif wanted in (*self.required, *self.dispensable) and at:
                raise InputError(
                    f"{self.file}: columns {at[0] + 1} and {at[1] + 1} are both named {name!r}. "
                    "Rename or remove the duplicate."
                )
            elif wanted in self.required:
                absent.append(name)
        if absent:
            known = [name[:60] for name in names if name]
            lines = [
                f"{self.file}: there is no column {n!r}. {nearest(n, known)}"
                + (f" {self.remedies[n]}" if found and n in self.remedies else "")
                for n in absent
            ]
            fault = Fault("missing column(s)", len(absent), lines, "" if found else hint)
            if set(absent) & set(self.essential):
                raise InputError(str(fault))
            self.report(fault)
        if self.dispensable:
            self._judge_lacking(found, [n for k, n in enumerate(names) if k not in found.values()])
        return found

    def _judge_lacking(self, found: Mapping[str, int], unused: list[str]) -> None:
        """A dispensable column that is misspelt would be lost in silence."""
        lacking = [n for n in self.dispensable if not any(p in found for p in _providers(n))]
        for name in lacking:
            if close := difflib.get_close_matches(name, unused, 1, _ALIKE):
                self.warn(
                    f"{self.file}: there is no column {name!r}, and {close[0]!r} is not used. If "
                    "they are the same, rename it."
                )
                return
        if lacking and len(lacking) == len(self.dispensable):
            self.warn(
                f"{self.file}: adds nothing to the records, since it has none of the columns "
                f"{listed(lacking)}. Correct its header, or leave the file out."
            )

    def judge_title(self, above: Sequence[tuple[int, Sequence[str]]], width: int) -> None:
        """Rows above the header are skipped, so they must not look like data."""
        like_data = [
            f"{self.file}, row {row}: {quoted(' '.join(cells))} stands above the header"
            for row, cells in above
            if len(cells) == width and sum(map(bool, cells)) > max(width / 2, 1)
        ]
        remedy = "Move the header to the top, or set 'skip' to the number of lines above it."
        if len(like_data) > 1:
            kind = "row(s) above the header that look like data"
            self.report(Fault(kind, len(like_data), like_data[:EXAMPLES], remedy))
        elif like_data:
            self.warn(f"{like_data[0]}, and was skipped as a title. {remedy}")


def _providers(name: str) -> list[str]:
    """year(born) is a column of that very name, or else is made from the column born."""
    part = date_part(name)
    return [name, part[1]] if part else [name]
