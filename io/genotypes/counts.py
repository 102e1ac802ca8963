"""Turns counts of an allele into calls, and rounds those that are dosages."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.genotypes.batch import MISSING, Bytes
from canonblup.io.genotypes.faults import unknown_call
from canonblup.io.genotypes.fields import Indices, Lines, first_of

UNREADABLE = MISSING + 1
_SLACK = 0.011  # of a dosage beyond 0 and 2, from adding rounded probabilities


class Counts:
    """For one file. Its `words` and `codes` stand for a missing call, and `remedy` says so."""

    def __init__(self, words: tuple[str, ...], codes: tuple[int, ...], remedy: str) -> None:
        self._words, self._codes, self.remedy = words, codes, remedy
        self._rounded, self._moved = 0, 0.0
        self._has_minus_one, self._most = False, 0

    def of_numbers(self, numbers: NDArray[Any]) -> Bytes:
        """NaN is a missing call."""
        absent = np.isnan(numbers) | np.isin(numbers, self._codes)
        sound = (numbers >= -_SLACK) & (numbers <= 2 + _SLACK)
        dosages = np.where(sound, numbers, 0)
        # Halves go to the even number, which is the same whichever allele is counted.
        calls = np.rint(dosages)
        self._rounded += int(np.count_nonzero(calls != dosages))
        self._moved += float(np.abs(calls - dosages).sum())
        self._has_minus_one |= bool(np.any(numbers == -1))
        self._most = max(self._most, int(calls.max(initial=0)))
        return np.where(sound, calls, np.where(absent, MISSING, UNREADABLE)).astype(np.uint8)

    def of_words(self, words: pl.Series) -> Bytes:
        words = words.str.strip_chars()
        numbers = words.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        absent = words.is_in(self._words).fill_null(True).to_numpy()
        return self.of_numbers(np.where(absent, np.nan, numbers.fill_null(np.inf).to_numpy()))

    def of_lines(self, lines: Lines, columns: Indices, names: pl.Series) -> Bytes:
        """Samples x markers, from these `columns` of lines of one width."""
        starts, lengths = lines.grid(int(columns[0]))
        if len(columns) < starts.shape[1]:
            starts, lengths = starts[:, columns - columns[0]], lengths[:, columns - columns[0]]
        calls = lines.text[starts] - np.uint8(ord("0"))
        odd = (calls > 2) | (lengths != 1)
        self._most = max(self._most, int(calls.max(initial=0, where=~odd)))
        if odd.any():
            rows, markers = np.nonzero(odd)
            calls[odd] = self.of_words(lines.strings(lines.firsts[rows] + columns[markers]))
            if calls.max() == UNREADABLE:
                line, marker = first_of(calls == UNREADABLE)
                call = lines.word(line, columns[marker])
                raise unknown_call(lines.place(line), names[marker], call, self.remedy)
        return calls

    @property
    def centred(self) -> bool:
        """Whether the calls are -1, 0 and 1, so that -1 is no missing one."""
        return self._has_minus_one and self._most < 2

    def warnings(self, name: str) -> list[str]:
        if not self._rounded:
            return []
        return [
            f"{name}: {self._rounded:,} dosage(s) are rounded to calls of 0, 1 or 2, by "
            f"{self._moved / self._rounded:.2f} on average."
        ]
