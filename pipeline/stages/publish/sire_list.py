"""Which animals are sires, for the comparison and for the report's list of them."""

from collections.abc import Collection, Mapping

import numpy as np

from canonblup.io.model.file import ModelFile
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Store
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.stages.ingest.records import GRANDSIRE
from canonblup.stages.prepare.data import Data
from canonblup.stages.publish.tally import Highest

_KIND = "sire_places"
_MOST_ROWS, _MOST_VALUES = 300, 5000  # in the report's list


def sire_places(model: ModelFile, data: Data) -> Ints:
    """Rising places in the table of breeding values: the pedigree's sires, and in a sire model
    also those whom the records name."""
    is_sire = np.zeros(len(data.animals.code) + 1, np.bool_)  # the last is for an unknown one
    is_sire[data.animals.sire] = True
    for column, counts in data.census.counts.items():
        if model.spec.genetic.sire_model and column in ("animal", GRANDSIRE):
            is_sire[data.row_of[np.flatnonzero(counts)]] = True
    return np.flatnonzero(is_sire[data.animals.shown])


def keep_sires(store: Store, table: File, places: Ints) -> None:
    store.put(_KIND, table.name, Entry([store.write(_KIND, [{"place": places}])]))
    store.retain(_KIND, [table.name])


def kept_sires(store: Store, table: File) -> Ints:
    """Of the table of breeding values that was written last."""
    places: Ints = store.arrays(store.entries(_KIND)[table.name].files[0])["place"]
    return places


def best_sires(
    values: Mapping[str, Floats], reverse: Collection[str], sires: Ints, first: int
) -> dict[str, Highest]:
    """For each column of one slice, which starts at the place `first`."""
    most = min(_MOST_ROWS, _MOST_VALUES // len(values) + 1)
    return {
        name: Highest.of(first + sires, -of[sires] if name in reverse else of[sires], most)
        for name, of in values.items()
    }


def listed_sires(best: Mapping[str, Highest]) -> Ints:
    """Every column's best sire, then every column's second best, until the list is full."""
    if not best:
        return np.empty(0, np.int64)
    by_rank = np.array([of.places for of in best.values()]).T
    places, at = np.unique(by_rank.ravel(), return_index=True)
    return places[np.argsort(at)][: len(by_rank)]
