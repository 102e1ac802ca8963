"""Finds the header among the first rows of a file, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from canonblup.io.errors import InputError, nearest
from canonblup.io.tables.faults import EXAMPLES, Fault, Report, quoted
from canonblup.io.tables.labels import PADDING

SEARCHED_ROWS = 100
MOST_COLUMNS = 100_000


@lru_cache(10_000)
def folded(name: str) -> str:
    """`Birth weight`, `birth_weight` and ` BIRTH.WEIGHT` are one name."""
    name = unicodedata.normalize("NFC", name).strip(f"{PADDING}#'").casefold()
    return re.sub(r"[\s_.-]+", "_", name)


@dataclass(frozen=True)
class Request:
    """The columns to take from one file, and where its faults and warnings go."""

    file: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    essential: tuple[str, ...]  # without these, `check` cannot go on either
    report: Report
    warnings: list[str]

    def matches(self, cells: Sequence[str]) -> int:
        return len({*map(folded, cells)} & {*map(folded, self.required)})

    def locate(self, header: Sequence[str], hint: str = "") -> dict[str, int]:
        """The position of each wanted column. An exact name wins over one that is merely alike."""
        if len(header) > MOST_COLUMNS:
            raise InputError(
                f"{self.file}: there are {len(header):,} columns, and the limit is "
                f"{MOST_COLUMNS:,}. Remove those that the model does not use."
            )
        names, found, absent = [name.strip(PADDING) for name in header], {}, []
        alike = [folded(name) for name in names]
        for name in dict.fromkeys([*self.required, *self.optional]):
            key = folded(name)
            at = [k for k, given in enumerate(names) if given == name]
            at = at or [k for k, given in enumerate(alike) if given == key]
            if len(at) == 1:
                found[name] = at[0]
            elif name in self.required and at:
                raise InputError(
                    f"{self.file}: columns {at[0] + 1} and {at[1] + 1} are both named {name!r}. "
                    "Rename or remove the duplicate."
                )
            elif name in self.required:
                absent.append(name)
        if absent:
            known = [name[:60] for name in names if name]
            lines = [f"{self.file}: there is no column {n!r}. {nearest(n, known)}" for n in absent]
            fault = Fault("missing column(s)", len(absent), lines, "" if found else hint)
            if set(absent) & set(self.essential):
                raise InputError(str(fault))
            self.report(fault)
        return found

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
            self.warnings.append(f"{like_data[0]}, and was skipped as a title. {remedy}")
