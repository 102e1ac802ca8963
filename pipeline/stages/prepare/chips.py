"""Which chip each sample was typed on. A chip is a set of markers, whatever the files call it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.genomic.gaps import alike_in_gaps
from canonblup.solvers.genomic.likeness import MARKERS
from canonblup.solvers.genomic.tiles import Streamed
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.threads import Sharing
from canonblup.stages.prepare.tiles import Placed

_WHOLE = 0.95  # of its file's markers; a sample with fewer calls may be of a sparser chip
_SAME = 0.03  # of its markers, in which two batches of one chip differ at most
_TYPED, _TELLING = 0.2, 5  # the call rate of a marker that a chip has, from so many samples on
_COVERED = 0.98  # of a sample's calls lie on its chip
CALLED = [1.0, 1.0, 1.0, 0.0]  # as the values of the four calls


@dataclass(frozen=True)
class Chips:
    """The densest is the first."""

    typed: Flags  # chips x markers
    of_sample: Ints

    @property
    def names(self) -> list[str]:
        """Their numbers of markers, and a further number where those are equal."""
        sizes = self.typed.sum(axis=1).tolist()
        earlier = [sizes[:k].count(size) for k, size in enumerate(sizes)]
        return [
            f"{size}-{k + 1}" if k else str(size) for size, k in zip(sizes, earlier, strict=True)
        ]

    def samples(self, among: Flags) -> Ints:
        """By chip."""
        return np.bincount(self.of_sample[among], minlength=len(self.typed))

    def call_rates(self, tiles: Streamed, markers: Flags) -> Floats:
        """By sample: its share of those of the `markers` that its chip has."""
        wanted, count = (self.typed & markers).T, len(self.of_sample)
        calls = _calls_on(tiles, count, wanted)[np.arange(count), self.of_sample]
        rates: Floats = calls / np.maximum(wanted.sum(axis=0), 1)[self.of_sample]
        return rates


def _calls_on(tiles: Streamed, samples: int, sets: Flags) -> Floats:
    """Samples x sets, for `sets` of markers x sets."""
    values = np.tile(CALLED, (len(sets), 1))
    return tiles.calls(samples, values).times(sets.astype(np.float32)).astype(float)


def find_chips(batches: list[Placed], markers: int, tasks: Sharing) -> Chips:
    firsts = np.cumsum([0, *(batch.samples for batch in batches)])
    of_sample, votes, strays = np.empty(firsts[-1], np.int64), [], []
    founders: list[NDArray[np.bool_]] = []
    for batch, first in zip(batches, firsts, strict=False):
        groups, alone = _groups(batch, markers, tasks)
        for samples, typed in groups:
            same = (k for k, of in enumerate(founders) if np.sum(of ^ typed) <= _SAME * of.sum())
            if (chip := next(same, len(founders))) == len(founders):
                founders.append(typed)
                votes.append(np.zeros(markers))
            of_sample[first + samples] = chip
            votes[chip] += np.where(typed, 1.0, -1.0) * max(len(samples), 1e-6)
        strays.append(alone)
    typed = np.array(votes) >= 0  # what most of the chip's samples have
    for batch, first, alone in zip(batches, firsts, strays, strict=False):
        if len(alone):
            at = first + alone
            of_sample[at] = _smallest_chips(batch, alone, typed, of_sample[at], tasks)
    used = np.unique(of_sample)
    order = used[np.argsort(-typed[used].sum(axis=1), kind="stable")]
    number = np.zeros(len(typed), np.int64)
    number[order] = np.arange(len(order))
    return Chips(typed[order], number[of_sample])


def _groups(batch: Placed, markers: int, tasks: Sharing) -> tuple[list[tuple[Ints, Flags]], Ints]:
    """The batch's samples by chip, with their markers. The first group has the file's own markers,
    and with it go the samples that have many gaps but are like no others. Also returns those."""
    tiles, listed = Streamed(batch.tiles, tasks, kept=False), batch.calls > 0
    if batch.samples < _TELLING:
        listed = batch.calls >= 0
    sparse = np.flatnonzero(
        _calls_on(tiles, batch.samples, listed[:, None])[:, 0] < _WHOLE * listed.sum()
    )
    groups: list[Ints] = []
    if len(sparse):
        some = np.random.default_rng(0).permutation(np.flatnonzero(listed))[:MARKERS]
        panel = tiles.panel(np.sort(some), (batch.samples, markers))[sparse]
        groups = [sparse[group] for group in alike_in_gaps(panel, len(some))]

    def typed(samples: Ints) -> Flags:
        weights = np.bincount(samples, minlength=batch.samples).astype(float)
        calls = tiles.counts(weights, markers).sum(axis=1) if len(sparse) else batch.calls
        return calls > _TYPED * len(samples)

    grouped = np.concatenate([sparse[:0], *groups])
    whole, rest = (np.setdiff1d(np.arange(batch.samples), of) for of in (sparse, grouped))
    own = typed(whole) if len(whole) >= _TELLING else listed
    return [(rest, own), *((of, typed(of)) for of in groups)], np.setdiff1d(sparse, grouped)


def _smallest_chips(
    batch: Placed, samples: Ints, typed: Flags, chips: Ints, tasks: Sharing
) -> Ints:
    """For each of the batch's `samples`, the smallest chip that has its calls, or else its own."""
    sets = np.vstack([typed, np.ones(typed.shape[1], np.bool_)]).T
    calls = _calls_on(Streamed(batch.tiles, tasks, kept=False), batch.samples, sets)[samples]
    covered = (calls[:, :-1] >= _COVERED * calls[:, -1:]) & (calls[:, -1:] > 0)
    smallest = np.where(covered, typed.sum(axis=1), np.inf).argmin(axis=1)
    return np.where(covered.any(axis=1), smallest, chips)
