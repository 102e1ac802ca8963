"""Holds each batch's allele frequencies against the known ones, since alleles' names can lie."""

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.solvers.genomic.counted import (
    Tally,
    counts_by_own_frequency,
    is_one_sided,
    reversal,
)
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.prepare.alleles import Match, has_alleles

_REFUSED = 0.1  # of the markers
_SAME_ALLELE = "Export all batches so that each marker's calls count the same allele."


def tally_of(markers: pl.DataFrame, found: Match) -> Tally:
    """By known marker, and for its counted allele."""
    copies, calls = (markers[name].to_numpy() for name in Tally._fields)
    out = np.zeros((2, found.known.height + 1))  # the last is for the markers not matched
    out[:, found.number] = np.where(found.turned, 2 * calls - copies, copies), calls
    return Tally(out[0, :-1], out[1, :-1])


def may_count_by_frequency(tally: Tally, found: Match) -> bool:
    """Not if its names turned a marker to the side where few lie: then they tell the alleles."""
    frequencies = tally.frequencies
    if not is_one_sided(frequencies):
        return False
    turned = frequencies[found.number[found.turned & (found.number >= 0)]]
    side = 1 if np.nanmean(frequencies) < 0.5 else -1
    return not np.any(side * (turned - 0.5) > 0)


def compare_batches(batches: list[tuple[str, pl.DataFrame, Match]]) -> list[str]:
    """Each with the larger ones together. Returns warnings."""
    ordered = sorted(batches, key=lambda batch: -batch[1]["calls"].sum())
    warnings, pooled, first_one_sided = [], None, None
    for name, markers, found in ordered:
        tally = tally_of(markers, found)
        if may_count_by_frequency(tally, found):
            if first_one_sided:
                require_common_choice(name, first_one_sided[0], first_one_sided[1], tally)
            else:
                first_one_sided = name, tally.frequencies
        if pooled:
            others = ordered[0][0] + " and the other batches" * (len(ordered) > 2)
            warnings += compare(name, others, found.known, pooled.frequencies, tally)
        pooled = (
            Tally(pooled.copies + tally.copies, pooled.calls + tally.calls) if pooled else tally
        )
    return warnings


def require_common_choice(
    name: str, others: str, known: Floats, batch: Tally, overlapping: bool = False
) -> None:
    if counts_by_own_frequency(known, batch, overlapping):
        side = "rarer" if np.nanmean(batch.frequencies) < 0.5 else "commoner"
        raise InputError(
            f"{name}: every marker counts the allele that is {side} in this file itself, so the "
            f"frequencies cannot agree with those of {others}: wherever another allele is {side} "
            f"there, the calls are turned round. {_SAME_ALLELE} PLINK's --recode A and --recode 12 "
            "choose alleles by frequency unless they are given --keep-allele-order."
        )


def compare(
    name: str, others: str, markers: pl.DataFrame, known: Floats, batch: Tally
) -> list[str]:
    """Refuses a batch with many turned markers, and warns of a few."""
    if (found := reversal(known, batch.frequencies)) is None:
        unchecked = (
            f"{name}: names no alleles, and too few of its markers are rare or even to check that "
            f"it counts the same ones as {others}."
        )
        return [] if has_alleles(markers) else [unchecked]
    if not found.share:
        return []
    finding = (
        f"{name}: the allele frequencies cannot agree with those of {others}. At "
        f"{found.markers.sum():,} marker(s), such as "
        f"{listed(markers['marker'].filter(found.markers).head(3).to_list())}, an allele that is "
        "rare there is the common one here, so the file seems to count the other allele, or to be "
        f"on another strand. {_SAME_ALLELE}"
    )
    if found.share > _REFUSED:
        raise InputError(finding)
    return [finding]
