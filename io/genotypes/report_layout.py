"""The head of Illumina's FinalReport: what its [Header] states, and which columns it has."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Batch
from canonblup.io.genotypes.fields import Lines, delimiter_of, read_lines
from canonblup.io.genotypes.streams import first_lines

CODINGS = ("AB", "Top", "Forward", "Plus", "Design")  # by precedence
_SEEN = 1 << 16  # bytes


@dataclass(frozen=True)
class Layout:
    name: str
    stated: dict[str, int]  # the numbers of `markers` and `samples`, as far as they are
    header: Lines  # the line of names
    columns: dict[str, int]  # `marker`, `sample`, `chromosome` and `position`, as far as there
    codings: dict[str, tuple[int, int]]  # the columns of their two alleles

    @property
    def is_matrix(self) -> bool:
        """With a column for each sample."""
        return not self.header.word(0, 0) and not self.codings

    def check_counts(self, along: str, last_line: int, **found: int) -> list[str]:
        """A cut loses some of what the file runs `along`. Returns warnings."""
        warnings = []
        for what, count in found.items():
            key, stated = "Num SNPs" if what == "markers" else "Num Samples", self.stated.get(what)
            if stated is None or stated == count:
                continue
            finding = f"after {count:,} {what}, but its header has {key} {stated:,}"
            if count < stated and (what == along or found[along] == 1):
                raise InputError(
                    f"{self.name}, line {last_line}: the file ends {finding}, so it seems to be "
                    f"cut off. Copy it again. If {what} were taken out on purpose, correct {key}."
                )
            warnings.append(
                f"{self.name}: the file ends {finding}. Check that it is the right one."
            )
        return warnings


def open_report(batch: Batch, warnings: list[str]) -> tuple[Layout, Iterator[Lines]]:
    """Also returns the lines below the names. A report may have lost its [Header]."""
    start = first_lines(batch.location, batch.name, _SEEN)
    above = 0
    if re.match(r"\W*\[", start[0]):
        marks = (k for k, line in enumerate(start, 1) if _plain(line) == "data")
        above = next(marks, len(start))
    if above == len(start):
        raise InputError(
            f"{batch.name}: the report ends before [Data] and the names of its columns. Copy or "
            "export it again."
        )
    delimiter = "\t" if "\t" in start[above] else delimiter_of(start[above])
    pieces = read_lines(batch.location, batch.name, warnings, delimiter or "\t", quotes=True)
    lines, skipped = next(pieces), above
    while skipped >= len(lines):
        skipped, lines = skipped - len(lines), next(pieces, lines)
    header = lines.only(slice(skipped, skipped + 1))
    layout = Layout(batch.name, _stated(start[:above]), header, *_columns(header))
    if not layout.is_matrix and not (layout.codings and {"marker", "sample"} <= {*layout.columns}):
        raise InputError(
            f"{header.place(0)}: a FinalReport needs the columns SNP Name and Sample ID, and a "
            "pair such as Allele1 - AB and Allele2 - AB, with tabs or commas between. Export it so."
        )
    return layout, filter(len, itertools.chain([lines.only(slice(skipped + 1, None))], pieces))


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


def _stated(lines: list[str]) -> dict[str, int]:
    """A report that is one of several files states the samples of them all."""
    counts, text = {}, "\n".join(map(_plain, lines))
    for what, key in (("markers", "numsnps"), ("samples", "numsamples")):
        if found := re.search(rf"^{key}([0-9]{{1,12}})$", text, re.MULTILINE):
            counts[what] = int(found[1])
    if re.search(r"^file[0-9]+of(?!1$)", text, re.MULTILINE):
        counts.pop("samples", None)
    return counts


def _columns(header: Lines) -> tuple[dict[str, int], dict[str, tuple[int, int]]]:
    at = {_plain(word): k for k, word in enumerate(header.words(0))}
    titles = {
        "marker": ("snpname",),
        "sample": ("sampleid", "samplename"),
        "chromosome": ("chr", "chromosome"),
        "position": ("position",),
    }
    present = {key: [at[title] for title in of if title in at] for key, of in titles.items()}
    pairs = {coding: [f"allele{k}{coding.lower()}" for k in (1, 2)] for coding in CODINGS}
    return (
        {key: found[0] for key, found in present.items() if found},
        {coding: (at[a], at[b]) for coding, (a, b) in pairs.items() if a in at and b in at},
    )
