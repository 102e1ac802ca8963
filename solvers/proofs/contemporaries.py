"""How much of a record's weight is left once its contemporary group has been estimated.

A bull's daughters tell him only from their other herdmates. So if they have the weight n in a
group whose records weigh N, they keep the fraction 1 - n / N.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.numbering import number

NO_BULL = -1


class Families(NamedTuple):
    """Each pair of a group and a bull that has records."""

    group: Ints  # -1 for none
    bull: Ints
    weights: Floats  # pairs x traits

    @classmethod
    def of(cls, group: Ints, bull: Ints, weights: Floats) -> tuple["Families", Ints]:
        """Sums the rows that agree. Also returns the pair of each."""
        keys, pair = number((group.astype(np.int64) + 1) << 32 | bull + 1, 0)
        return cls((keys >> 32) - 1, (keys & 0xFFFFFFFF) - 1, _sums(pair, weights)), pair

    def totals(self) -> Floats:
        """Pairs x traits: the weight of the whole group, which is infinite where there is none."""
        group = number(self.group + 1, 0)[1]
        return np.where(self.group[:, None] < 0, np.inf, _sums(group, self.weights)[group])

    def groups_by_bull(self) -> tuple[Ints, Floats]:
        """The bulls, and for each trait the number of groups in which they have records."""
        known = self.bull != NO_BULL
        bulls, bull = number(self.bull[known], 0)
        return bulls, _sums(bull, self.weights[known] > 0)


class Weights(NamedTuple):
    """By pair and trait, over all chunks."""

    family: Floats
    group: Floats


def merged(pieces: Sequence[Families]) -> tuple[Families, list[Weights]]:
    """For groups that lie in several chunks: all their pairs, and the weights of each piece's."""
    whole, pair = Families.of(*(np.concatenate(column) for column in zip(*pieces, strict=True)))
    totals, ends = whole.totals(), np.cumsum([len(piece.bull) for piece in pieces[:-1]], dtype=int)
    return whole, [Weights(whole.weights[own], totals[own]) for own in np.split(pair, ends)]


def effective(weights: Floats, bull: Ints, around: Weights, precision: Floats) -> Floats:
    """Records x traits, with `around` by record. A random group has a prior `precision`. An animal
    of an unknown sire is a family by itself."""
    family = np.where(bull[:, None] == NO_BULL, weights, around.family)
    total = around.group + precision
    taken = np.divide(family, total, out=np.zeros_like(weights), where=weights > 0)
    left: Floats = weights * np.where(taken < 1 - 1e-12, 1 - taken, 0.0)
    return left


def _sums(at: Ints, rows: Floats) -> Floats:
    return np.column_stack([np.bincount(at, column) for column in rows.T]).astype(float)
