"""Reads the GT calls of VCF files, or their dosages DS where there are none."""

import itertools
from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Bytes, Contents, Take
from canonblup.io.genotypes.counts import UNREADABLE, Counts
from canonblup.io.genotypes.faults import half_missing, unknown_call
from canonblup.io.genotypes.fields import Indices, Lines, first_of, read_lines
from canonblup.io.genotypes.names import Gathered, marker_table, null_for, sample_table
from canonblup.io.genotypes.packing import ByMarker
from canonblup.io.tables.faults import quoted

_FIXED = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_COLUMNS = {"chromosome": 0, "position": 1, "marker": 2, "other": 3, "counted": 4, "filter": 6}
_ANY_OTHER = r"(?:^|,)<(?:NON_REF|\*)>$"  # stands for all alleles that are not listed
_HALF, _UNKNOWN = MISSING + 4, 8  # the lowest bits of _HALF say that it is missing


def _tables() -> tuple[Bytes, Bytes]:
    """The kind of an allele with the character after it, and the call that two kinds make."""
    kinds, calls = np.full((256, 256), 7, np.uint8), np.full((8, 8), _UNKNOWN, np.uint8)
    for k, allele in enumerate(b"01."):
        kinds[list(b":\t\r\n"), allele] = k  # the last allele of a call
        kinds[list(b"/|"), allele] = 3 + k
    calls[:3] = [[0], [2], [MISSING]]  # haploid, whatever follows
    calls[3:6, :3] = [[0, 1, _HALF], [1, 2, _HALF], [_HALF, _HALF, MISSING]]
    return kinds.ravel(), calls.ravel()


_KINDS, _CALLS = _tables()


def read_vcf(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    pieces = read_lines(batch.location, batch.name, warnings, "\t")
    first = _from_header(pieces, batch.name)
    samples = _samples(first, warnings)
    width, halves, filtered = int(first.widths[0]), 0, 0
    rows, blocks = Gathered(), ByMarker(len(samples), take, most_calls)
    dosages = Counts((".",), (), "Write a dosage from 0 to 2, or . for a missing one.")
    for lines in itertools.chain([first.only(slice(1, None))], pieces):
        if len(lines):
            _check_form(lines, width)
            calls = _calls_or_dosages(lines, samples["animal"], dosages)
            doubtful = _failed_calls(lines) & (calls < MISSING)
            calls[doubtful], filtered = MISSING, filtered + int(np.count_nonzero(doubtful))
            halves += int(np.count_nonzero(calls == _HALF))
            blocks.add(calls & np.uint8(MISSING))
            rows.add(lines, **_COLUMNS)
    table = rows.table(batch.name, "markers")
    if len(failed := table.filter(~pl.col("filter").is_in(["PASS", "."]))):
        warnings.append(
            f"{batch.name}: {len(failed):,} marker(s), first in line {failed['row'][0]}, did not "
            "pass the file's FILTER, but are read. To leave them out, use bcftools view -f PASS."
        )
    warnings += half_missing(batch.name, halves) + dosages.warnings(batch.name)
    if filtered:
        warnings.append(
            f"{batch.name}: {filtered:,} call(s) failed their filter FT, and are read as missing."
        )
    listed = pl.col("counted").str.replace(_ANY_OTHER, "").replace("", ".")
    table = table.with_columns(_in_capitals(listed), _in_capitals(pl.col("other")))
    several = pl.col("counted").str.contains(",", literal=True)
    table = table.with_columns(
        null_for("counted", "."),
        null_for("other", "."),
        unusable=pl.when(several).then(pl.lit("more than two alleles")),
    )
    if len(odd := table.filter(several)):
        warnings.append(
            f"{batch.name}: {len(odd):,} marker(s), first in line {odd['row'][0]}, have more than "
            "two alleles, so their calls in it are missing. To use them, run bcftools norm -m-."
        )
    markers = marker_table(table, batch.name)
    blocks.flush()
    return Contents(samples, markers, False, warnings)


def _in_capitals(alleles: pl.Expr) -> pl.Expr:
    """The case of a base means nothing."""
    bases = alleles.str.contains("^[ACGTNacgtn,]+$")
    return pl.when(bases).then(alleles.str.to_uppercase()).otherwise(alleles)


def _from_header(pieces: Iterator[Lines], name: str) -> Lines:
    """The rest of the piece in which the ## lines end."""
    for lines in pieces:
        if not (meta := lines.column(0).str.starts_with("##")).all():
            return lines.only(slice(int(meta.to_numpy().argmin()), None))
    raise InputError(f"{name}: the file ends before its #CHROM line. Copy or export it again.")


def _samples(lines: Lines, warnings: list[str]) -> pl.DataFrame:
    words = lines.words(0)
    if words[: len(_FIXED)].to_list() != _FIXED or len(words) == len(_FIXED):
        raise InputError(
            f"{lines.place(0)}: the header is not {' '.join(_FIXED)} and then the samples, with "
            "tabs between. Export the file again as a VCF with genotypes."
        )
    given = pl.DataFrame({"animal": words, "row": np.arange(1, len(words) + 1)})
    return sample_table(given[len(_FIXED) :], lines.name, warnings, "column")


def _check_form(lines: Lines, width: int) -> None:
    if (late := lines.hashed()).any():
        raise InputError(
            f"{lines.place(int(late.argmax()))}: there is a header line among the markers, as if "
            "files were joined end to end. Join them with bcftools concat."
        )
    lines.require(
        width, f"the header has {width:,}. Check that the file is whole, and parted by tabs."
    )
    alternatives, info = (lines.column(_FIXED.index(name)) for name in ("ALT", "INFO"))
    ends = info.str.extract(r"(?:^|;)END=(\d+)").cast(pl.Int64, strict=False)
    beyond = ends > lines.column(_FIXED.index("POS")).cast(pl.Int64, strict=False)
    if len(blocks := (beyond & alternatives.is_in(["<NON_REF>", "<*>"])).arg_true()):
        raise InputError(
            f"{lines.place(blocks[0])}: the line stands for a block of positions, so the file is a "
            "gVCF, which has no line for most markers. Call its genotypes first, as with GATK's "
            "GenotypeGVCFs."
        )
    forms = lines.column(_FIXED.index("FORMAT"))
    if len(without := (~forms.str.contains("^GT(?::|$)|(?:^|:)DS(?::|$)")).arg_true()):
        raise InputError(
            f"{lines.place(without[0])}: the FORMAT of the marker "
            f"{quoted(_marker(lines, without[0]))} is {quoted(forms[without[0]])}, which does not "
            "begin with GT, and has no DS. Likelihoods are not read, so export the calls as GT."
        )


def _calls_or_dosages(lines: Lines, animals: pl.Series, dosages: Counts) -> Bytes:
    forms = lines.column(_FIXED.index("FORMAT"))
    if (called := forms.str.contains("^GT(?::|$)").to_numpy()).all():
        return _calls(lines, animals)
    calls = np.full((len(lines), len(animals)), MISSING, np.uint8)
    if called.any():
        calls[called] = _calls(lines.only(called), animals)
    several = lines.column(_FIXED.index("ALT")).str.contains(",", literal=True).to_numpy()
    for form in forms.filter(~called & ~several).unique():
        at = (forms == form).to_numpy() & ~several
        words = _subfields(lines.only(at), form.split(":").index("DS"))
        calls[at] = dosages.of_words(words).reshape(-1, len(animals))
        if calls.max() == UNREADABLE:
            line, sample = first_of(calls == UNREADABLE)
            place = f"{lines.place(line)}, sample {quoted(animals[sample])}"
            call = lines.word(line, len(_FIXED) + sample)
            raise unknown_call(place, _marker(lines, line), call, dosages.remedy)
    return calls


def _subfields(lines: Lines, place: int) -> pl.Series:
    """Of all samples, line by line. Null where a call has left the last ones out."""
    fields = lines.firsts[:, None] + np.arange(len(_FIXED), lines.widths[0])
    return lines.strings(fields.ravel()).str.split_exact(":", place).struct[place]


def _calls(lines: Lines, animals: pl.Series) -> Bytes:
    starts, _ = lines.grid(len(_FIXED))
    text = np.concatenate([lines.text, np.zeros(4, np.uint8)])
    given = lines.column(_FIXED.index("ALT"))
    alternatives = given.str.replace(_ANY_OTHER, "")
    several = alternatives.str.contains(",", literal=True).to_numpy()
    calls = _decoded(text, starts)
    calls[several] = MISSING
    if calls.max() == _UNKNOWN:  # since version 4.4, a call may begin with its phase
        starts = starts + np.isin(text[starts], list(b"/|"))
        calls = _decoded(text, starts)
        calls[several] = MISSING
    if (open_ := (given != alternatives).to_numpy()).any():
        unlisted = np.where(alternatives.to_numpy() == "", ord("1"), ord("2"))[:, None]
        second = np.isin(text[starts + 1], list(b"/|")) & (text[starts + 2] == unlisted)
        calls[open_[:, None] & ((text[starts] == unlisted) | second)] = MISSING
    if (alone := (alternatives == ".").to_numpy()).any():
        calls[alone] = np.where(np.isin(calls[alone], (1, 2)), _UNKNOWN, calls[alone])
    if calls.max() == _UNKNOWN:
        line, sample = first_of(calls == _UNKNOWN)
        raise unknown_call(
            f"{lines.place(line)}, sample {quoted(animals[sample])}",
            _marker(lines, line),
            lines.word(line, len(_FIXED) + sample),
            "Write one or two of the alleles in REF and ALT, such as 0/1, or ./. for a missing "
            "call. Polyploid calls are not read.",
        )
    return calls


def _failed_calls(lines: Lines) -> NDArray[np.bool_]:
    """Markers by samples: whether the call's own filter, FT, names a test that it failed."""
    forms, first = lines.column(_FIXED.index("FORMAT")), len(_FIXED)
    failed = np.zeros((len(lines), int(lines.widths[0]) - first), np.bool_)
    for form in forms.filter(forms.str.contains(":FT(?::|$)")).unique():
        at = (forms == form).to_numpy()
        filters = _subfields(lines.only(at), form.split(":").index("FT"))
        passed = filters.is_in(["PASS", ".", ""]).fill_null(True)
        failed[at] = ~passed.to_numpy().reshape(-1, failed.shape[1])
    return failed


def _decoded(text: Bytes, starts: Indices) -> Bytes:
    # The two bytes at every offset, so that one look-up takes an allele and what follows it.
    twos: NDArray[np.uint16] = np.ndarray(len(text) - 1, "<u2", text, strides=(1,))
    first, second = _KINDS.take(twos[starts]), _KINDS.take(twos[2:][starts])
    calls: Bytes = _CALLS.take(first * np.uint8(8) + second)
    return calls


def _marker(lines: Lines, line: int) -> str:
    chromosome, position, name = (lines.word(line, column) for column in range(3))
    return f"{chromosome}:{position}" if name == "." else name
