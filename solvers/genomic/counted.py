"""Tells from allele frequencies that two batches do not count the same alleles.

Lines drift apart, and a few calves are no fair sample, so the frequencies need not be close. Both
tests ask only what holds for any two sets of animals whose alleles are counted alike.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from canonblup.solvers.kernels.compiled import Flags, Floats

_RARE, _EVEN, _COMMON = (0.03, 0.25), 0.35, 0.7  # frequencies
_FEWEST = 20  # markers of each kind
_SURE = 4.5  # standard errors
_CROSSINGS = 10.0  # that must be expected, before their absence says anything


class Tally(NamedTuple):
    """By marker."""

    copies: Floats  # of the counted allele
    calls: Floats

    @property
    def frequencies(self) -> Floats:
        """NaN without calls."""
        frequencies: Floats = self.copies / np.where(self.calls > 0, 2 * self.calls, np.nan)
        return frequencies


class Reversal(NamedTuple):
    share: float  # of the markers that seem to count the other allele; 0 without evidence
    markers: Flags  # those that show it


def reversal(known: Floats, found: Floats) -> Reversal | None:
    """An allele that is rare among the known animals cannot be common in a batch more often than
    one that is even among them. None if too few markers are of either kind."""
    rarer, same = np.minimum(known, 1 - known), np.where(known > 0.5, 1 - found, found)
    rare = (rarer >= _RARE[0]) & (rarer <= _RARE[1]) & ~np.isnan(found)
    even, common = (rarer >= _EVEN) & ~np.isnan(found), same > _COMMON
    if min(rare.sum(), even.sum()) < _FEWEST:
        return None
    of_rare, of_even, pooled = (common[among].mean() for among in (rare, even, rare | even))
    error = np.sqrt(pooled * (1 - pooled) * (1 / rare.sum() + 1 / even.sum()))
    sure = of_rare - of_even > _SURE * error and of_rare > 1.75 * of_even
    return Reversal(float(of_rare - of_even) * bool(sure), rare & common)


def is_one_sided(frequencies: Floats) -> bool:
    """Whether the counted allele is always the rarer one, or always the commoner."""
    sides = int(np.sum(frequencies < 0.5)), int(np.sum(frequencies > 0.5))
    return min(sides) <= max(sides) / 50


def counts_by_own_frequency(known: Floats, batch: Tally, overlapping: bool = False) -> bool:
    """Whether a batch chose its counted alleles by which is rarer in itself. Otherwise some of its
    frequencies would have crossed a half, as many as their scatter around the known ones makes.

    An `overlapping` batch has the known animals in it, and may have chosen their alleles too. Then
    it is the known frequencies that cross."""
    at = (batch.calls > 0) & (known > 0.02) & (known < 0.98)
    p, q, calls = known[at], batch.frequencies[at], batch.calls[at]
    if not at.any() or not is_one_sided(q):
        return False
    if np.mean(q) > 0.5:
        p, q = 1 - p, 1 - q
    uneven = [np.abs(of - 0.5) - np.abs(of - 0.5).mean() for of in (p, q)]
    if uneven[0] @ uneven[1] <= 3 * np.std(uneven[0]) * np.std(uneven[1]) * len(p) ** 0.5:
        return False  # its frequencies have nothing to do with the known ones, turned or not
    scatter = np.sqrt(np.mean((q - p) ** 2 / (p * (1 - p))) * p * (1 - p))
    expected = float(ndtr((p - 0.5 - 0.25 / calls) / np.maximum(scatter, 1e-9)).sum())
    crossed = int(np.sum(q > 0.5) + overlapping * np.sum(p > 0.5))
    return expected >= _CROSSINGS and crossed < expected / 10
