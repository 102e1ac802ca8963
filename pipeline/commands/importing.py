"""`import-blupf90`: the conversion, with the inbreeding that it needs to check a file's own."""

import numpy as np

from canonblup.io.blupf90.conversion import Conversion, convert
from canonblup.io.blupf90.pedigree import Floats, Ints
from canonblup.io.location import Location, PathLike
from canonblup.io.storage_errors import storage_errors
from canonblup.job.options import Options


def import_blupf90(parameters: PathLike, *, out: PathLike) -> Conversion:
    """Converts a parameter file of BLUPF90, and its data, into a model in the local folder `out`.

    Raises `InputError` for what cannot be read, or cannot be expressed as a model.
    """
    with storage_errors():
        return convert(Location.of(parameters), Location.of(out), _inbreeding)


def _inbreeding(sire: Ints, dam: Ints) -> Floats | None:
    from canonblup.solvers.kernels.threads import Threads
    from canonblup.solvers.pedigree.inbreeding import inbreeding
    from canonblup.solvers.pedigree.order import heights, oldest_first
    from canonblup.solvers.pedigree.relationship import Pedigree

    parents = sire.astype(np.int32), dam.astype(np.int32)
    height = heights(*parents)
    if height.min() < 0:
        return None
    order = oldest_first(parents[1], height)
    row = np.full(len(order) + 1, -1, np.int32)  # the last is for an unknown parent
    row[order] = np.arange(len(order))
    generations = np.unique(np.cumsum([0, *np.bincount(height)[::-1]]))
    with Threads(Options().threads) as threads:
        pedigree = Pedigree.of_parents(row[sire[order]], row[dam[order]], generations)
        return inbreeding(pedigree, threads)[row[:-1]]
