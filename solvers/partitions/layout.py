"""Divides the animals between the trunk and the partitions.

The *trunk* is the groups, all sires and their ancestors. Every other animal belongs to one *dam
line*, a tree through dams alone, and no line is a parent to another. A *partition* has one chunk of
records, and the lines that have more of their recorded animals in that chunk than in any other.
It *borrows* the trunk rows that its animals descend from. An animal that is recorded in another
partition's chunk is in that one's *halo*: its fitted value is sent there in each pass.

The trunk also holds all other effects. Nothing here depends on the number of workers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Ints, kernel
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.model.priors import Owner
from canonblup.solvers.passes.chunk import Footprint
from canonblup.solvers.passes.links import Links
from canonblup.solvers.pedigree.genes import mark_ancestors
from canonblup.solvers.pedigree.relationship import Pedigree

_TRUNK = -1  # as a line or an owner


class PartitionLayout(NamedTuple):
    """All that a partition is made from."""

    model: Model  # of its own rows, after the borrowed ones
    borrowed: Ints  # rows of the trunk
    local: Links  # to the first of its chunk's animals, which are its own
    remote: Links  # to its animals in other chunks, chunk by chunk


@dataclass(frozen=True)
class Layout:
    model: Model
    trunk: Model  # of the trunk's rows, and of all other effects
    trunk_rows: Ints
    rows: list[Ints]  # by partition: its own
    place: Ints  # by row: its place among its owner's, as -2 - place in the trunk; then -1
    # By chunk. Its animals are in order: its partition's, the others' in turn, then the trunk's.
    footprints: list[Footprint]
    counts: Ints  # owners x chunks: the animals that each has in each

    def __len__(self) -> int:
        return len(self.rows)

    def from_trunk(self, k: int) -> Links:
        """To the rest of a chunk's local rows, after those that partitions provide."""
        footprint, first = self.footprints[k], int(self.counts[:, k].sum())

        def in_trunk(block: int, rows: Ints) -> Ints:
            return -2 - self.place[rows] if block == ANIMALS else rows

        return Links.of(self.model, footprint, first, in_trunk)

    def of_partition(self, j: int) -> PartitionLayout:
        model, pedigree, own = self.model, self.model.pedigree, self.rows[j]
        starts = self.counts[:j].sum(axis=0) + np.diag(self.counts) * (np.arange(len(self)) > j)
        starts[j] = 0
        pieces = {
            k: self.footprints[k].touched[ANIMALS][starts[k] :][: self.counts[j, k]]
            for k in np.flatnonzero(self.counts[j]).tolist()
        }
        in_own = pieces.pop(j, own[:0])
        codes = np.concatenate([in_own, *pieces.values()])
        terms = [s for s, term in enumerate(model.terms) if term.slot == ANIMALS]
        named = [pedigree.sire[own], pedigree.dam[own]]
        named += [_rows_of(model.terms[s].rows, codes) for s in terms]
        rows = np.concatenate(named)
        place = self.place[rows]
        borrowed, local = _localise(place, len(self.trunk_rows))
        sire, dam, *of_terms = np.split(local, np.cumsum([len(part) for part in named[:-1]]))

        none = np.full(len(borrowed), -1, np.int32)
        precision = np.concatenate([np.zeros(len(none)), pedigree.precision[own]])
        sire, dam = np.concatenate([none, sire]), np.concatenate([none, dam])
        lines = Pedigree(sire, dam, precision, np.empty(0, np.int64), borrowed=len(none))

        def links(part: slice) -> Links:
            by_term = {s: rows[part] for s, rows in zip(terms, of_terms, strict=True)}
            return Links(len(codes[part]), 0, [(s, 0, rows) for s, rows in by_term.items()])

        own_model = model.held_by(Owner(lines, own, is_trunk=False))
        in_chunk, elsewhere = links(slice(len(in_own))), links(slice(len(in_own), None))
        return PartitionLayout(own_model, borrowed, in_chunk, elsewhere)


def _localise(place: Ints, trunk: int) -> tuple[Ints, Ints]:
    """The trunk's rows among these places, and each one's row in a partition that borrows them."""
    in_trunk, used = np.maximum(-2 - place, -1), np.zeros(trunk + 1, np.bool_)
    used[in_trunk] = True
    borrowed, among = np.flatnonzero(used[:-1]).astype(np.int32), np.empty(trunk + 1, np.int32)
    among[borrowed] = np.arange(len(borrowed), dtype=np.int32)
    own = place + np.int32(len(borrowed)) * (place >= 0)
    return borrowed, np.where(place < -1, among[in_trunk], own)


def _rows_of(rows: Ints | None, codes: Ints) -> Ints:
    return codes if rows is None else rows[codes]


def lay_out(
    model: Model,
    footprints: list[Footprint],
    most_rows: int,
    threads: Threads,
    hold: Callable[[Ints], Ints],
    all_sires: bool = False,
) -> Layout:
    """There is a partition for each chunk, and more if the animals exceed `most_rows` for each.
    `hold` may move the arrays by animal out of memory. In a sire model they are `all_sires`."""
    pedigree, trunk = model.pedigree, _trunk(model) | all_sires
    line = np.full(len(pedigree) + 1, _TRUNK, np.int32)  # the last is for no row
    sizes = np.zeros(len(pedigree) - int(np.count_nonzero(trunk)), np.int32)
    sizes = sizes[: _lines(pedigree.dam, trunk, line, sizes)].copy()

    def lines_in(footprint: Footprint) -> Ints:
        """An animal's terms are in the trunk or in one line."""
        lines = np.full(len(footprint.touched[ANIMALS]), _TRUNK, np.int32)
        for term in (term for term in model.terms if term.slot == ANIMALS):
            rows = _rows_of(term.rows, footprint.touched[ANIMALS])
            np.maximum(lines, line[rows], out=lines)
        return lines

    lines = list(threads.pool.map(lines_in, footprints))
    count = max(len(footprints), -(-int(sizes.sum()) // most_rows))
    owner = np.append(_owners(lines, sizes, count), np.int32(_TRUNK))

    def arranged(k: int) -> tuple[Footprint, Ints]:
        owners = owner[lines[k]]
        lines[k] = owners[:0]
        turn = np.where(owners == k, -1, np.where(owners == _TRUNK, count, owners))
        order = np.argsort(turn.astype(np.min_scalar_type(-count - 1)), kind="stable")
        touched = footprints[k].touched
        touched[ANIMALS][:] = touched[ANIMALS][order]
        return footprints[k], np.bincount(owners + 1, minlength=count + 1)[1:]

    counts = np.zeros((count, count), np.int64)
    for k, (_, of_chunk) in enumerate(threads.pool.map(arranged, range(len(footprints)))):
        counts[:, k] = of_chunk
    held = np.bincount(owner[:-1], sizes, count).astype(np.int64)
    order, bounds = np.empty(held.sum(), np.int32), np.concatenate([[0], np.cumsum(held)])
    _deal(owner, bounds[:-1].copy(), bounds, line[:-1], order)
    trunk_rows = np.flatnonzero(trunk).astype(np.int32)
    trunk_model = model.held_by(Owner(pedigree.subset(trunk)[0], trunk_rows, is_trunk=True))
    rows, line = np.split(hold(order), bounds[1:-1]), hold(line)
    del order
    touched = [footprint.touched[ANIMALS] for footprint in footprints]
    touched = np.split(
        hold(np.concatenate(touched)), np.cumsum([len(of) for of in touched[:-1]], dtype=int)
    )
    footprints[:] = [
        Footprint((own, *of.touched[1:])) for own, of in zip(touched, footprints, strict=True)
    ]
    return Layout(model, trunk_model, trunk_rows, rows, line, footprints, counts)


def _trunk(model: Model) -> Flags:
    """With every row that a record could otherwise take from a second line."""
    pedigree = model.pedigree
    trunk = np.zeros(len(pedigree) + 1, np.bool_)  # the last is for an unknown parent
    trunk[: pedigree.groups] = trunk[pedigree.sire] = True
    sires = [term for term in model.terms if term.whose == "parents"][:1]
    for term in model.terms:
        if term.block == ANIMALS and (term.slot != ANIMALS or any(term is s for s in sires)):
            trunk[term.rows] = True
    mark_ancestors(pedigree, trunk[:-1])
    return trunk[:-1]


def _owners(lines: list[Ints], sizes: Ints, count: int) -> Ints:
    """By line. Those without any record fill up the smaller partitions."""
    owner = np.full(len(sizes), _TRUNK, np.int32)
    most, votes = np.zeros((2, len(sizes)), np.int32)
    for k, of_chunk in enumerate(lines):
        _vote(of_chunk, k, votes, most, owner)
    free = np.flatnonzero(owner == _TRUNK)
    held = np.bincount(owner + 1, sizes, count + 1)[1:]
    room = np.cumsum(np.maximum(sizes.sum() / count - held, 0.0))
    wanted = np.cumsum(sizes[free], dtype=np.float64)
    if len(free):
        owner[free] = np.searchsorted(room[:-1], wanted * room[-1] / wanted[-1])
    return owner


@kernel
def _lines(dam: Ints, trunk: Flags, line: Ints, sizes: Ints) -> int:
    """Numbers the dam lines, oldest first, and counts their animals. Returns their number."""
    count = 0
    for i in range(len(dam)):
        if trunk[i]:
            line[i] = _TRUNK
            continue
        if dam[i] >= 0 and line[dam[i]] != _TRUNK:
            line[i] = line[dam[i]]
        else:
            line[i] = count
            count += 1
        sizes[line[i]] += 1
    return count


@kernel
def _vote(lines: Ints, chunk: int, votes: Ints, most: Ints, owner: Ints) -> None:
    """Gives `chunk` each line that has more animals in it than in any before. `votes` is zeroed
    scratch; it, `most` and `owner` are by line."""
    for line in lines:
        if line != _TRUNK:
            votes[line] += 1
    for line in lines:
        if line != _TRUNK:
            if votes[line] > most[line]:
                most[line], owner[line] = votes[line], chunk
            votes[line] = 0


@kernel
def _deal(owner: Ints, cursor: Ints, starts: Ints, line: Ints, order: Ints) -> None:
    """Sorts the rows by owner into `order`, and replaces each row's line by its place."""
    in_trunk = 0
    for i in range(len(line)):
        if line[i] == _TRUNK:
            line[i] = -2 - in_trunk
            in_trunk += 1
        else:
            j = owner[line[i]]
            order[cursor[j]], line[i] = i, cursor[j] - starts[j]
            cursor[j] += 1
