"""Finds the IDs that a mistyped one may stand for, among any number of them."""

from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

_CANDIDATES, _SUGGESTED = 100, 3


def nearest_ids(unknown: Sequence[str], batches: Iterable[pl.Series]) -> dict[str, list[str]]:
    """A rough measure finds some in each batch of IDs, and a finer one chooses among those."""
    found = {wanted: list[tuple[bool, float, str]]() for wanted in unknown}
    for ids in batches:
        bare = _bare(ids)
        for wanted, best in found.items():
            distance = _distance(_bare(pl.Series([wanted]))[0], bare)
            rows = np.argsort(distance, kind="stable")[:_CANDIDATES]
            best += [
                (far > 0, -SequenceMatcher(None, wanted.lower(), other.lower()).ratio(), other)
                for far, other in zip(distance[rows].tolist(), ids.gather(rows), strict=True)
            ]
            best[:] = sorted(best)[:_SUGGESTED]
    return {wanted: [other for _, ratio, other in of if ratio] for wanted, of in found.items()}


def _bare(ids: pl.Series) -> pl.Series:
    """Without case, signs and leading zeros."""
    return ids.str.to_lowercase().str.replace_all(r"[\W_]", "").str.replace_all(r"(^|\D)0+", "${1}")


def _distance(wanted: str, ids: pl.Series) -> NDArray[Any]:
    """The length of the stretch between a common start and a common end. It counts half if an ID
    holds all of the wanted one, as with a country's prefix."""
    shared = np.zeros(len(ids), np.int64)
    for from_end in (False, True):
        rows, left = np.arange(len(ids)), ids
        for k in range(1, len(wanted) + 1):
            text = left.str
            agrees = text.ends_with(wanted[-k:]) if from_end else text.starts_with(wanted[:k])
            rows, left = rows[agrees.to_numpy()], left.filter(agrees)
            shared[rows] += 1
    lengths = ids.str.len_chars().to_numpy().astype(np.int64)
    shorter, longer = np.minimum(lengths, len(wanted)), np.maximum(lengths, len(wanted))
    stretch: NDArray[Any] = longer - np.minimum(shared, shorter)
    stretch = np.where(ids.str.contains(wanted, literal=True).to_numpy(), stretch / 2, stretch)
    return stretch
