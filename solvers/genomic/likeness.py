"""Finds parents that cannot be, and samples that are of one animal, from a panel of markers.

A panel is samples x words of 16 calls, coded as in `products`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.genomic.products import IN_WORD, MISSING, Words, as_words
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints

MARKERS = 2048
_CONFLICT = 0.02  # of the calls that both have are opposite homozygotes
# Two samples of one animal differ at this share of their calls at most. Full sibs differ about as
# often as they are heterozygous, so inbred ones are held to a part of that.
_DIFFERING, _DIFFERING_IF_INBRED, _OF_HETEROZYGOUS = 0.05, 0.02, 0.3
OTHER_ANIMAL = 0.15  # of the calls differ; even a poor sample agrees better with its own animal
_LINE = 0.25  # of the heterozygosity under random mating, below which a sample is of a pure line
_RAREST = 0.05  # at markers with a rarer allele, nearly everybody agrees
_FEWEST = 100  # calls that both have, below which nothing is concluded
_KEYS = MARKERS // IN_WORD
_LOW = np.uint32(0x55555555)  # the lower bit of every call
_PAIRS = 1 << 15  # at a time


def choose_markers(frequencies: Floats, call_rates: Floats, called: Ints) -> Ints:
    """The more even half of the `called`, spread along the list. Those of one word lie far apart,
    so that relatives hardly ever share it. None if they are too few to tell animals apart."""
    evenness = np.minimum(frequencies, 1 - frequencies)
    fit = called[evenness[called] >= _RAREST]
    if len(fit) < _FEWEST:
        return fit[:0]
    on_every_chip = fit[call_rates[fit] >= 0.9 * call_rates[fit].max()]
    fit = on_every_chip if len(on_every_chip) >= 2 * _FEWEST else fit
    better = np.sort(fit[np.argsort(-evenness[fit], kind="stable")[: max(len(fit) // 2, MARKERS)]])
    chosen = better[np.linspace(0, len(better) - 1, min(MARKERS, len(better))).astype(int)]
    word = np.arange(len(chosen)) % -(-len(chosen) // IN_WORD)
    interleaved: Ints = chosen[np.argsort(word, kind="stable")]
    return interleaved


def as_panel(calls: NDArray[np.uint8]) -> Words:
    """From markers x samples."""
    four: NDArray[Any] = np.pad(calls, [(0, -len(calls) % 4), (0, 0)], constant_values=MISSING)
    words = as_words(four[::4] | four[1::4] << 2 | four[2::4] << 4 | four[3::4] << 6)
    return words[: -(-len(calls) // IN_WORD)].T.copy()


def _share(panel: Words, marked: Callable[..., Any], *samples: Ints) -> Floats:
    """For each pair or trio: the share of their common calls whose lower bit `marked` sets, given
    their words. It is NaN where too few are common."""
    shares = np.empty(len(samples[0]))
    for start in range(0, len(shares), _PAIRS):
        at = slice(start, start + _PAIRS)
        words = [panel[of[at]] for of in samples]
        known = ~np.bitwise_or.reduce([w & w >> 1 for w in words]) & _LOW
        common = bits(known)
        shares[at] = bits(known & marked(*words)) / np.where(common >= _FEWEST, common, np.nan)
    return shares


def bits(words: NDArray[Any]) -> NDArray[Any]:
    counts: NDArray[Any] = np.bitwise_count(words).sum(axis=1)
    return counts


def spread_out(words: NDArray[Any]) -> Flags:
    """The lower bit of each call, as samples x markers."""
    octets = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(octets, axis=1, bitorder="little")[:, ::2].astype(np.bool_)


def hide(panel: Words, markers: Flags) -> None:
    """Makes all their calls missing."""
    panel |= as_panel(markers[:, None] * np.uint8(MISSING))


def calls_in(panel: Words) -> Ints:
    return bits(~(panel & panel >> 1) & _LOW).astype(np.int64)


def heterozygous(words: Any) -> Any:
    return words & ~(words >> 1) & _LOW


def _heterozygous(panel: Words, samples: Ints) -> Floats:
    return _share(panel, heterozygous, samples)


def differing(panel: Words, first: Ints, second: Ints) -> Floats:
    """The share of each pair's calls. It is NaN where too few are common."""
    return _share(panel, lambda a, b: a ^ b | (a ^ b) >> 1, first, second)


def fit(panel: Words, first: Ints, second: Ints) -> Floats:
    """1 for a pair that can be parent and offspring, -1 for one that cannot, or 0 if untested."""
    return np.nan_to_num(np.sign(_CONFLICT - _share(panel, opposite, first, second)))


def opposite(a: Any, b: Any) -> Any:
    return (a ^ b) >> 1 & ~(a ^ b)


def conflicts(panel: Words, parents: Ints, frequencies: Floats) -> tuple[Ints, Ints, Floats]:
    """Offspring, the row of `parents` (2 x samples, or -1) that they exclude, and the share of
    their calls that does. A pure line has lost half of either parent's alleles, so only calls that
    neither can have given count against it, and then against both."""
    roles, offspring = np.nonzero(parents >= 0)
    shares = _share(panel, opposite, offspring, parents[roles, offspring])
    doubtful = np.flatnonzero(shares > _CONFLICT)
    roles, offspring, shares = roles[doubtful], offspring[doubtful], shares[doubtful]
    pure = _heterozygous(panel, offspring) < _LINE * np.mean(2 * frequencies * (1 - frequencies))
    lines = offspring[pure]
    of_both = _share(
        panel, lambda own, a, b: opposite(own, a) & opposite(own, b), lines, *parents[:, lines]
    )
    shares[pure] = np.where(parents[:, lines].min(axis=0) >= 0, of_both, 0.0)
    found = shares > _CONFLICT
    return offspring[found], roles[found], shares[found]


def duplicates(panel: Words) -> tuple[Ints, Ints, Floats]:
    """Pairs of samples, and their agreement. Two of one animal have some key of 16 calls in common,
    and then sort next to each other; so the work grows with the samples, and not with their square.
    A key is a word, or in a small panel also the halves of two."""
    (count, width), candidates = panel.shape, []
    for k in range(min(_KEYS, width**2)):
        lower, upper = panel[:, k % width], panel[:, (k + k // width) % width]
        keys = (lower & np.uint32(0xFFFF) | upper & np.uint32(0xFFFF0000)).astype(np.uint64)
        ordered = np.sort(keys << np.uint64(32) | np.arange(count, dtype=np.uint64))
        keys, samples = ordered >> np.uint64(32), ordered.astype(np.uint32).astype(np.int64)
        at = np.flatnonzero(keys[1:] == keys[:-1])
        candidates.append(samples[at] * count + samples[at + 1])
    first, second = np.divmod(np.unique(np.concatenate(candidates)), count)
    apart = differing(panel, first, second)
    close = apart <= _DIFFERING
    first, second, apart = first[close], second[close], apart[close]
    mixed = (_heterozygous(panel, first) + _heterozygous(panel, second)) / 2
    same = apart <= np.maximum(_OF_HETEROZYGOUS * mixed, _DIFFERING_IF_INBRED)
    return first[same], second[same], 1 - apart[same]
