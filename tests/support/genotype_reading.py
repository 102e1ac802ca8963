"""Reads genotypes with the product's readers, into a plain array."""

import os

import numpy as np
import polars as pl

from canonblup.io.genotypes import names
from canonblup.io.genotypes.reader import find_batches, read_batch
from canonblup.io.location import Location
from canonblup.io.sources.bases import Bases
from canonblup.io.sources.partition import Partition
from canonblup.io.sources.table import find_source


def batches(*paths, marker_map=None):
    partitions = [Partition(str(path).rpartition("/")[2], Location.of(path)) for path in paths]
    return find_batches(partitions, marker_map and Location.of(marker_map))


def read(path, marker_map=None, most_calls=1 << 26):
    """The contents, and the calls as animals by markers. Checks the promises on blocks."""
    if isinstance(path, str | os.PathLike) and not os.path.isdir(path):
        (batch,) = batches(path, marker_map=marker_map)
    else:  # a data frame, or a lake table
        (batch,) = find_batches(find_source(path, Bases(Location.of(".")), "").partitions, None)
    blocks = []
    contents = read_batch(batch, blocks.append, most_calls)
    count = len(contents.markers)
    calls = np.full((count + -count % 4, len(contents.samples)), -9)
    for marker, sample, packed in blocks:
        assert (marker % 4, packed.dtype, packed.flags.c_contiguous) == (0, np.uint8, True)
        assert 0 < 4 * packed.size <= max(most_calls, 4)
        for k in range(4):
            part = calls[marker + k : marker + 4 * len(packed) : 4, sample:][:, : packed.shape[1]]
            assert (part == -9).all()
            part[:] = packed >> 2 * k & 3
    assert (calls >= 0).all()
    assert (calls[count:] == 3).all()
    assert contents.samples.schema == {"animal": pl.String, "row": pl.Int64}
    assert contents.markers[:, :6].schema == names.MARKERS
    return contents, np.where(calls == 3, -1, calls)[:count].T
