"""Finds the chips within a file that was merged from several: their samples lack the same markers.

A poor sample lacks markers too, but no other lacks just those.
"""

import numpy as np

from canonblup.solvers.genomic.likeness import bits
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.kernels.compiled import Ints

_ALIKE = 0.7  # the share of two samples' gaps that both have, and likewise of their calls
_FEWEST = 3  # samples of a chip
_TRIES = 200  # each finds a chip with the chance of its share of the samples that are left
_FEWEST_GAPS = 20  # below which they may agree by chance


def alike_in_gaps(panel: Words, markers: int) -> list[Ints]:
    """Groups of samples, from a `panel` of so many markers."""
    gaps = panel & panel >> 1 & np.uint32(0x55555555)
    padding, groups = 16 * panel.shape[1] - markers, []
    lacking = bits(gaps).astype(np.int64) - padding
    left = np.random.default_rng(0).permutation(np.flatnonzero(lacking >= _FEWEST_GAPS))
    for _ in range(_TRIES):
        if len(left) < _FEWEST:
            break
        both = bits(gaps[left] & gaps[left[0]]).astype(np.int64) - padding
        either = lacking[left] + lacking[left[0]] - both
        alike = (both >= _ALIKE * either) & (markers - either > _ALIKE * (markers - both))
        if alike.sum() >= _FEWEST:
            groups.append(np.sort(left[alike]))
            left = left[~alike]
        else:
            left = left[1:]
    return sorted(groups, key=lambda group: group[0])
