"""Finds the markers of a sex chromosome from the calls alone.

A son has no X of his sire's, so the two conflict there as strangers do. But where strangers
conflict, other animals are heterozygous as often as anywhere, while on the X no male is. The same
holds for the Z of birds, with the sexes exchanged.
"""

import numpy as np
from scipy.special import pdtr

from canonblup.solvers.genomic.likeness import bits, heterozygous, opposite, spread_out
from canonblup.solvers.genomic.products import IN_WORD, Words
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints

_TRIED = 12  # pairs
_SAMPLES = 4096  # that are searched for the sex with one copy
_FEWEST = 8  # of that sex
_FEW = 0.15  # of the heterozygotes that are expected; calls have errors


def sex_linked(panel: Words, frequencies: Floats, offspring: Ints, parents: Ints) -> Flags:
    """By marker of the panel. The pairs are those that conflict, the weakest conflict first."""
    words = panel[:: len(panel) // _SAMPLES + 1]
    known, mixed = spread_out(~(words & words >> 1)), spread_out(heterozygous(words))
    random_mating = 2 * frequencies * (1 - frequencies)
    chance = known * np.pad(random_mating, (0, -len(frequencies) % IN_WORD)).astype(np.float32)
    chance *= (bits(heterozygous(words)) / np.maximum(chance.sum(axis=1), 1.0))[:, None]  # inbred
    found = np.zeros(mixed.shape[1], np.bool_)
    for k in np.linspace(0, len(offspring) - 1, min(_TRIED, len(offspring))).astype(int):
        own, other = panel[offspring[k]], panel[parents[k]]
        both = ~(own & own >> 1 | other & other >> 1)
        at = spread_out((both & opposite(own, other))[None])[0]
        expected = chance[:, at].sum(axis=1)
        telling, allowed = expected > 2, np.floor(_FEW * expected)
        single = telling & (mixed[:, at].sum(axis=1) <= allowed)
        if single.sum() >= _FEWEST + 3 * pdtr(allowed, expected)[telling].sum():
            expected = chance[single].sum(axis=0)
            without = (expected > 2) & (mixed[single].sum(axis=0) <= _FEW * expected)
            found |= without & bool(without[at].mean() > 0.5)
    return found[: len(frequencies)]
