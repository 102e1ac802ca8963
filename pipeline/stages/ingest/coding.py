"""Gives labels their codes, in tasks of which none holds a whole codebook.

A label's hash puts it in one of 256 *shards*. Each batch of rows lists its distinct labels by
shard, and the book's stored labels are listed in the same way. A task then numbers some shards. New
labels take their codes by batch, within that by shard, and within that as they appear. So no code
depends on how the work was shared out.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.io.store.manifest import File
from canonblup.io.store.scratch import Kept, Scratch, discard, load, rows_of, text_buffers
from canonblup.io.store.store import Files
from canonblup.job.tasks import Tasks
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.kernels.numbering import Labels, hashes

_SHARDS = 256
_IN_TASK = 500_000  # labels, whose table then stays in the processor's cache


class Listed(NamedTuple):
    """Distinct labels, shard by shard."""

    labels: Kept
    bounds: Ints


class Numbered(NamedTuple):
    """One batch's labels, with what each task found for them: a code, or -2 - n for the n-th label
    that was new to that task."""

    labels: Kept
    found: list[Kept]
    first: int  # of the codes that are new in this batch


class NewCodes(NamedTuple):
    """Both are tasks x batches. A task's new labels from `counted` on have codes from `starts`."""

    counted: Ints
    starts: Ints

    def of(self, numbered: Numbered) -> tuple[Ints, Any]:
        """The codes of a batch's labels, then -1 for a null; and the labels that are new in it."""
        pieces = []
        for found, counted, starts in zip(numbered.found, self.counted, self.starts, strict=True):
            codes = np.array(load(found))
            number = -2 - codes[new := np.flatnonzero(codes < 0)]
            codes[new] = number + (starts - counted)[np.searchsorted(counted, number, "right") - 1]
            pieces.append(codes)
        codes = np.concatenate([*pieces, [-1]], dtype=np.int32)
        return codes, load(numbered.labels).filter(codes[:-1] >= numbered.first)


def list_labels(
    columns: list[pl.Series], sharded: bool, scratch: Scratch
) -> tuple[Listed, list[Ints]]:
    """Also returns each row's place in the list, or -1 for a null."""
    distinct, oldest = Labels(), pl.CompatLevel.oldest()
    places = [_number(distinct, of.rechunk().to_arrow(compat_level=oldest)) for of in columns]
    buffers = pa.py_buffer(distinct.offsets), pa.py_buffer(distinct.text)
    listed, order = _by_shard(pa.LargeStringArray.from_buffers(distinct.count, *buffers), sharded)
    place = np.full(len(order) + 1, -1, np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return listed._replace(labels=scratch.keep(listed.labels)[0]), [place[of] for of in places]


def number_labels(
    tasks: Tasks, files: Files, scratch: Scratch, known: list[File], batches: list[Listed]
) -> tuple[list[Numbered], NewCodes]:
    """`known` are the files of the book."""
    sharded, sizes = len(batches[0].bounds) > 2, [file.rows for file in known]
    segments = list(zip(known, np.cumsum([0, *sizes]).tolist(), strict=False))
    listing = partial(_list_known, files, scratch, sharded)
    stored = list(tasks.in_groups("list-labels", listing, segments, sizes))
    count = (sum(sizes) + sum(len(batch.labels) for batch in batches)) // _IN_TASK + 1
    cuts = np.unique(np.linspace(0, len(batches[0].bounds) - 1, count + 1).astype(int)).tolist()

    def share(first: int, last: int) -> tuple[list[tuple[Kept, Kept]], list[Kept]]:
        def cut(of: Listed, kept: Kept) -> Kept:
            return rows_of(kept, slice(of.bounds[first], of.bounds[last]))

        before = [(cut(of, of.labels), cut(of, codes)) for of, codes in stored]
        return before, [cut(of, of.labels) for of in batches]

    shares = [share(*ends) for ends in pairwise(cuts)]
    found, counts = zip(*tasks.map("code-labels", partial(_code, scratch), shares), strict=True)
    for _, codes in stored:
        discard(codes)
    new = np.array(counts)
    starts = (sum(sizes) + np.cumsum(new.T).reshape(new.T.shape) - new.T).T
    numbered = [
        Numbered(batch.labels, [of_task[b] for of_task in found], int(starts[0, b]))
        for b, batch in enumerate(batches)
    ]
    return numbered, NewCodes(np.cumsum(new, axis=1) - new, starts)


def _by_shard(labels: Any, sharded: bool) -> tuple[Listed, Ints]:
    """Also returns their order. A book of levels is small, and keeps the order of the records."""
    shard = np.zeros(len(labels), np.uint8)
    if sharded:
        shard = (hashes(*_buffers(labels)) >> 24).astype(np.uint8)
    order = np.argsort(shard, kind="stable")
    sizes = np.bincount(shard, minlength=_SHARDS if sharded else 1)
    return Listed(labels.take(order), np.append(0, np.cumsum(sizes))), order


def _list_known(
    files: Files, scratch: Scratch, sharded: bool, segment: tuple[File, int]
) -> tuple[Listed, Kept]:
    """A file of the book, and its labels' codes."""
    listed, order = _by_shard(files.table(segment[0])["label"].combine_chunks(), sharded)
    labels, codes = scratch.keep(listed.labels, (segment[1] + order).astype(np.int32))
    return listed._replace(labels=labels), codes


def _code(
    scratch: Scratch, share: tuple[list[tuple[Kept, Kept]], list[Kept]]
) -> tuple[list[Kept], list[int]]:
    """By batch: what is found for its labels in these shards, and how many are new."""
    (stored, batches), found, counts = share, [], []
    book = Labels(sum(len(labels) for labels, _ in stored) + sum(map(len, batches)) // 2)
    for labels, _ in stored:
        _number(book, load(labels))
    known = book.count
    codes = np.concatenate([*(load(of) for _, of in stored), [-1]], dtype=np.int32)
    for labels in batches:
        before, number = book.count, _number(book, load(labels))
        found.append(np.where(number < known, codes.take(number, mode="clip"), known - 2 - number))
        counts.append(book.count - before)
    return scratch.keep(*found), counts


def _buffers(strings: Any) -> tuple[Any, Ints]:
    offsets, text = text_buffers(strings)
    offsets.flags.writeable = text.flags.writeable = False  # one signature for the kernels
    return text, offsets


def _number(labels: Labels, strings: Any) -> Ints:
    return labels.number(*_buffers(strings), strings.is_valid().to_numpy(zero_copy_only=False))
