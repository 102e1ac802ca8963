"""Splits lines into fields, without making an object of each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Bytes
from canonblup.io.genotypes.faults import empty_file
from canonblup.io.genotypes.streams import pieces
from canonblup.io.location import Location
from canonblup.io.tables.labels import LONGEST_LABEL

Indices = NDArray[np.int64]
Spellings = NDArray[np.uint64]  # fields x words: their bytes, filled up with zeros

_BLANK, _RETURN, _LINE_END, _QUOTE = b' \r\n"'


@dataclass(frozen=True)
class Lines:
    """The lines of a piece of text that are not blank. Field k is text[starts[k]:ends[k]]."""

    name: str
    text: Bytes
    starts: Indices
    ends: Indices
    numbers: Indices  # of the lines, in the file
    firsts: Indices  # each line's first field
    widths: Indices  # each line's count of fields

    def __len__(self) -> int:
        return len(self.numbers)

    def only(self, lines: slice | NDArray[np.bool_]) -> "Lines":
        return replace(
            self, numbers=self.numbers[lines], firsts=self.firsts[lines], widths=self.widths[lines]
        )

    def unquoted(self) -> "Lines":
        enclosed = (self.text[self.starts] == _QUOTE) & (self.text[self.ends - 1] == _QUOTE)
        enclosed &= self.ends - self.starts > 1
        return replace(self, starts=self.starts + enclosed, ends=self.ends - enclosed)

    def hashed(self) -> NDArray[np.bool_]:
        """Whether each line begins with #."""
        return np.equal(self.text[self.starts[self.firsts]], ord("#"))

    def place(self, line: int) -> str:
        return f"{self.name}, line {self.numbers[line]}"

    def word(self, line: int, column: int) -> str:
        field = self.firsts[line] + column
        return self.text[self.starts[field] : self.ends[field]].tobytes().decode()

    def words(self, line: int) -> pl.Series:
        return self.strings(self.firsts[line] + np.arange(self.widths[line]))

    def column(self, column: int) -> pl.Series:
        return self.strings(self.firsts + column)

    def strings(self, fields: Indices) -> pl.Series:
        """`fields` must ascend."""
        if not len(fields):
            return pl.Series(dtype=pl.String)
        offsets = np.column_stack([self.starts[fields], self.ends[fields]]).ravel()
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self.text)]
        with_gaps = pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)
        return pl.Series(with_gaps.take(np.arange(0, len(offsets), 2)))

    def spans(self, column: int) -> tuple[Indices, Indices]:
        """The starts and the lengths of a column's fields, for lines of one width."""
        first, last, width = self.firsts[0] + column, self.firsts[-1] + column, self.widths[0]
        regular = last - first == (len(self) - 1) * width
        fields = slice(first, last + 1, width) if regular else self.firsts + column
        return self.starts[fields], self.ends[fields] - self.starts[fields]

    def spell(self, column: int, expected: Spellings) -> NDArray[np.bool_]:
        """Whether each line's field is the `expected` one, for lines of one width."""
        differing = _spellings(self.text, *self.spans(column), expected.shape[1]) != expected
        return ~differing.any(axis=1) if differing.any() else np.ones(len(self), np.bool_)

    def changes(self, column: int) -> NDArray[np.bool_]:
        """Whether each line's field differs from that above it, for lines of one width."""
        starts, lengths = self.spans(column)
        words = _spellings(self.text, starts, lengths, _words(lengths))
        changed = np.zeros(len(self), np.bool_)
        changed[np.flatnonzero(words[1:] != words[:-1]) // words.shape[1] + 1] = True
        return changed

    def grid(self, first_column: int) -> tuple[Indices, Indices]:
        """The starts and the lengths of the fields from a column on, for lines of one width."""
        count, width = len(self), int(self.widths[0])
        fields: slice | Indices = slice(self.firsts[0], self.firsts[-1] + width)
        if self.firsts[-1] - self.firsts[0] != (count - 1) * width:
            fields = self.firsts[:, None] + np.arange(width)
        starts = self.starts[fields].reshape(count, width)[:, first_column:]
        return starts, self.ends[fields].reshape(count, width)[:, first_column:] - starts

    def require(self, width: int, expected: str) -> None:
        """`expected` ends the sentence on a line of another width, and gives the remedy."""
        if (wrong := self.widths != width).any():
            line = int(wrong.argmax())
            fault = "short" if self.widths[line] < width else "long"
            raise InputError(
                f"{self.place(line)}: the line is too {fault}. It has {self.widths[line]:,} "
                f"field(s), but {expected}"
            )


def spelt(names: pl.Series) -> Spellings:
    lengths = names.str.len_bytes().to_numpy().astype(np.int64)
    text = np.frombuffer(names.str.join("").item().encode(), np.uint8)
    return _spellings(text, np.cumsum(lengths) - lengths, lengths, _words(lengths))


def _words(lengths: Indices) -> int:
    """With a byte to spare, so that a longer field differs."""
    return min(int(lengths.max()), LONGEST_LABEL) // 8 + 1


def _spellings(text: Bytes, starts: Indices, lengths: Indices, words: int) -> Spellings:
    size = 8 * words
    padded = np.concatenate([text, np.zeros(size, np.uint8)])
    at_every_byte: NDArray[np.void] = np.ndarray(len(text) + 1, f"V{size}", padded, strides=(1,))
    masks = (np.uint8(255) * np.tri(size + 1, size, -1, np.uint8)).view(np.uint64)
    found = at_every_byte[starts].view(np.uint64).reshape(-1, words)
    found &= masks.take(lengths, axis=0, mode="clip")
    return found


def first_of(wrong: NDArray[np.bool_]) -> tuple[int, int]:
    """The row and the column of the first that is true."""
    return divmod(int(wrong.argmax()), int(wrong.shape[1]))


def delimiter_of(line: str) -> str | None:
    """None for runs of blanks. A tab between blanks only aligns the columns."""
    found = next((sign for sign in "\t;,|" if sign in line), None)
    return None if found == "\t" and line.count(" ") > line.count("\t") else found


def split(name: str, first_line: int, piece: bytes, delimiter: str | None = None) -> Lines:
    """At runs of blanks, or at each `delimiter`."""
    if delimiter and b" " in piece and (b" \n" in piece or b" \r" in piece):
        piece = re.sub(rb"(?<! ) +\r?\n", b"\n", piece)
    text = np.frombuffer(piece, np.uint8)
    if delimiter:
        ends = np.flatnonzero((text == ord(delimiter)) | (text == _LINE_END))
        starts = np.zeros_like(ends)
        np.add(ends[:-1], 1, out=starts[1:])
        lasts = np.flatnonzero(text.take(ends) == _LINE_END)
        if b"\r" in piece:
            ends[lasts] -= text.take(ends[lasts] - 1) == _RETURN
        after = lasts + 1
    else:
        filled = np.concatenate([[False], text > _BLANK])
        edges = np.flatnonzero(filled[1:] != filled[:-1])
        starts, ends = edges[::2], edges[1::2]
        after = np.searchsorted(edges, np.flatnonzero(text == _LINE_END), side="right") // 2
    widths = np.diff(after, prepend=0)
    numbers = first_line + np.arange(len(after))
    lines = Lines(name, text, starts, ends, numbers, after - widths, widths)
    if widths.min(initial=2) > 1:
        return lines
    return lines.only(ends[lasts] > starts[lines.firsts] if delimiter else widths > 0)


def read_lines(
    location: Location,
    name: str,
    warnings: list[str],
    delimiter: str | None = None,
    quotes: bool = False,
) -> Iterator[Lines]:
    """With `quotes`, those around a whole field are no part of it."""
    empty = True
    for first_line, piece in pieces(location, name, warnings):
        if len(lines := split(name, first_line, piece, delimiter)):
            empty = False
            yield lines.unquoted() if quotes and b'"' in piece else lines
    if empty:
        raise empty_file(name)
