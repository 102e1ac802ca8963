"""Reads PLINK's .ped files, which spell out the alleles."""

import string

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Bytes, Contents, Take
from canonblup.io.genotypes.faults import PLINK, half_missing, unknown_call
from canonblup.io.genotypes.fields import Lines, first_of, read_lines
from canonblup.io.genotypes.names import Gathered, sample_table
from canonblup.io.genotypes.packing import BySample
from canonblup.io.genotypes.plink import ANIMAL, LEADING, read_markers

NO_ALLELE = ord("0")
# N is a missing call in some files, and would pass for the second allele of many a marker.
_IS_ALLELE = np.array([chr(c) in string.ascii_letters + string.digits for c in range(256)])
_IS_ALLELE[list(b"Nn")] = False


def read_ped(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    (marker_map,) = batch.companions
    markers = read_markers(marker_map, batch.name_of(marker_map), warnings, alleles=False)
    names, count = markers["marker"], len(markers)
    samples, blocks = Gathered(), BySample(count, take, most_calls)
    alleles = np.full((2, count), NO_ALLELE, np.uint8)  # in the order in which they turn up
    compound, halves = None, 0
    for lines in read_lines(batch.location, batch.name, warnings):
        lines = lines.only(~_comments(lines, count))
        if not len(lines):
            continue
        if compound is None:
            compound = bool(lines.widths[0] > LEADING) and len(lines.word(0, LEADING)) == 2
            compound &= bool(lines.widths[0] != LEADING + 2 * count)
        width = LEADING + count * (1 if compound else 2)
        each = "a call" if compound else "two alleles"
        lines.require(
            width,
            f"needs {width:,}: {LEADING} for the sample, and {each} for each of the {count:,} "
            f"marker(s) of {batch.name_of(marker_map)}. Check that the file is whole, and that "
            "the .map is its own.",
        )
        pairs = _pairs(lines, names, compound)
        calls, strange, half = count_alleles(alleles, pairs)
        if strange.any():
            line, marker = first_of(strange)
            call = " ".join(map(chr, pairs[line, :, marker]))
            raise spelling_fault(lines.place(line), names[marker], call, alleles[:, marker])
        halves += half
        blocks.add(calls)
        samples.add(lines, animal=ANIMAL)
    table = sample_table(samples.table(batch.name), batch.name, warnings)
    blocks.flush()
    markers = markers.with_columns(**allele_names(alleles))
    return Contents(table, markers, False, warnings + half_missing(batch.name, halves))


def _comments(lines: Lines, markers: int) -> NDArray[np.bool_]:
    """A family's name may begin with # too, so a line of a sample's width is no comment."""
    return lines.hashed() & ~np.isin(lines.widths - LEADING, (markers, 2 * markers))


def _pairs(lines: Lines, names: pl.Series, compound: bool) -> Bytes:
    """The characters, as samples by two by markers."""
    starts, lengths = lines.grid(LEADING)
    pairs = np.empty((len(lines), 2, len(names)), np.uint8)
    for k in range(2):
        pairs[:, k] = lines.text[k:][starts] if compound else lines.text[starts[:, k::2]]
    odd = lengths != (2 if compound else 1)
    if odd.any() or misspelt(pairs).any():
        wrong = odd.reshape(len(lines), len(names), -1).any(axis=2)
        line, marker = first_of(wrong | misspelt(pairs).any(axis=1))
        columns = [marker] if compound else [2 * marker, 2 * marker + 1]
        call = " ".join(lines.word(line, LEADING + column) for column in columns)
        raise spelling_fault(lines.place(line), names[marker], call, None)
    return pairs


def misspelt(letters: Bytes) -> NDArray[np.bool_]:
    return ~_IS_ALLELE.take(letters)


def spelling_fault(place: str, marker: str, call: str, known: Bytes | None) -> InputError:
    """`known` are the marker's two alleles, if the call has a third."""
    remedy = (
        "Write two alleles, each as one digit or letter other than N, and 0 for one that is "
        f"missing. For longer alleles, convert the file with {PLINK} --make-bed."
    )
    if known is not None:
        seen = " and ".join(map(chr, known))
        remedy = f"It has a third allele, after {seen}. Correct the call, or remove the marker."
    return unknown_call(place, marker, call, remedy)


def count_alleles(alleles: Bytes, pairs: Bytes) -> tuple[Bytes, NDArray[np.bool_], int]:
    """From samples by two by markers: the calls, which of them have a third allele, and how many
    lack one of their two. `alleles`, two by markers, gains those that had not been seen."""
    _learn(alleles, pairs)
    counted, absent = pairs == alleles[0], pairs == NO_ALLELE
    strange = ~(counted | absent | (pairs == alleles[1]))
    calls = counted[:, 0].view(np.uint8) + counted[:, 1].view(np.uint8)
    calls |= (absent[:, 0] | absent[:, 1]) * np.uint8(MISSING)
    return calls, strange[:, 0] | strange[:, 1], int(np.count_nonzero(absent[:, 0] != absent[:, 1]))


def allele_names(alleles: Bytes) -> dict[str, pl.Series]:
    letters = pl.Series([None if code == NO_ALLELE else chr(code) for code in range(128)])
    return {"counted": letters[alleles[0]], "other": letters[alleles[1]]}


def _learn(alleles: Bytes, pairs: Bytes) -> None:
    """Fills in the alleles that had not been seen."""
    for known in alleles:
        if len(open_ := np.flatnonzero(known == NO_ALLELE)):
            given = pairs[:, :, open_].reshape(-1, len(open_))
            new = (given != NO_ALLELE) & (given != alleles[0, open_])
            found = np.flatnonzero(new.any(axis=0))
            known[open_[found]] = given[new[:, found].argmax(axis=0), found]
