"""The relationships of sires with their mates, after Colleau (2002) and Sargolzaei et al. (2005).

A sire's column of A is T D T' e. T' e is traced up through his own ancestors, and T is then applied
to the ancestors of his mates only. All of that stays among the sires and their ancestors, the
*trunk*, which is small enough for the processor's cache. Any other dam is half her sire, a quarter
her dam's sire, and so on along her dam line.
"""

from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Ints, highest_bit, inline, kernel, prefetch

_NEGLIGIBLE = 1e-20  # a share of genes that cannot show in double precision
_DEEPEST = 67  # generations, in which a share falls to that


class Trunk(NamedTuple):
    """Parents come first. Animals are numbered from 1, and 0 is an unknown one."""

    parents: Ints  # (animals + 1, 2)
    inbred: Floats  # F
    lost: Floats  # or empty: the Mendelian variance that metafounders as parents take


class Matings(NamedTuple):
    """A mate is an animal of the trunk, or -1 - i for row i of the dam lines."""

    sires: Ints
    first: Ints  # (sires + 1): where each one's matings begin
    mates: Ints
    offspring: Ints  # in the trunk; empty if none is


class _Waiting(NamedTuple):
    """A set of animals: a bit for each, and a bit for each word of those that is not 0."""

    animals: Ints
    words: Ints


def add_inbreeding(trunk: Trunk, lines: Ints, matings: Matings, inbred: Floats) -> None:
    """`inbred` gains half the relationship of each mating, and is copied to its offspring in the
    trunk. There, F must be known for each sire and his ancestors by his turn. A row of `lines` has
    a dam's sire and her dam."""
    count = len(trunk.parents)
    waiting = _Waiting(np.zeros(count // 64 + 1, np.int64), np.zeros(count // 4096 + 1, np.int64))
    visited = np.empty((count, 3), np.int32)
    dams = np.empty(np.diff(matings.first).max(initial=0), np.int32)
    _by_sire(trunk, lines, matings, inbred, waiting, visited, dams, np.zeros(count))


@inline
def _add(waiting: _Waiting, animal: int) -> None:
    waiting.animals[np.uint32(animal >> 6)] |= 1 << (animal & 63)
    waiting.words[np.uint32(animal >> 12)] |= 1 << (animal >> 6 & 63)


@inline
def _take_youngest(waiting: _Waiting, latest: int) -> int:
    """Of the set, which has none after `latest`. It is 0 once no animal is left."""
    at = np.uint32(latest >> 12)
    while at and not waiting.words[at]:
        at = np.uint32(at - 1)
    word = np.uint32(64 * at + highest_bit(waiting.words[at] | (at == 0)))
    bit = highest_bit(waiting.animals[word] | (word == 0))
    waiting.animals[word] &= ~(1 << bit)
    waiting.words[at] &= ~((waiting.animals[word] == 0) << (word & 63))
    return int(64 * word + bit)


@inline
def _trace(trunk: Trunk, sire: int, waiting: _Waiting, visited: Ints, related: Floats) -> int:
    """Youngest first: r[parent] += r[j] / 2 from r[sire] = 1, and `related`[j] = d[j] r[j]. Returns
    the number of ancestors in `visited`."""
    parents, inbred, lost = trunk
    j, count, related[sire] = sire, 0, 1.0
    while j:
        visited[count, 0], fraction = j, 1.0 - (lost[j] if len(lost) else 0.0)
        for parent in (parents[j, 0], parents[j, 1]):
            if parent:
                fraction -= 0.25 * (1.0 + inbred[parent])
                if related[j] > _NEGLIGIBLE:
                    related[parent] += 0.5 * related[j]
                    _add(waiting, parent)
        related[j] *= fraction
        j, count = _take_youngest(waiting, j), count + 1
    return count


@inline
def _add_lines(lines: Ints, mates: Ints, dams: Ints, waiting: _Waiting) -> None:
    """The trunk's animals that these mates descend from directly. All lines go back a generation at
    a time, so that their reads from memory overlap."""
    count = len(mates)
    for k in range(count):
        dams[k] = mates[k]
    for _ in range(_DEEPEST):
        left = 0
        for k in range(count):
            prefetch(lines, 2 * (-1 - dams[min(k + 12, count - 1)]))
            if dams[k] >= 0:
                _add(waiting, dams[k])
            else:
                _add(waiting, lines[-1 - dams[k], 0])
                dams[left] = lines[-1 - dams[k], 1]
                left += 1
        count = left


@inline
def _relate(parents: Ints, oldest: int, waiting: _Waiting, visited: Ints, related: Floats) -> int:
    """Oldest first, over the set and its ancestors: a[j] += (a[j's sire] + a[j's dam]) / 2. Nobody
    before the `oldest` is related. Returns the number of animals in `visited`."""
    j, count = _take_youngest(waiting, len(parents) - 1), 0
    while j:
        if j >= oldest:
            sire, dam = parents[np.uint32(j), 0], parents[np.uint32(j), 1]
            visited[count, 0], visited[count, 1], visited[count, 2] = j, sire, dam
            count += 1
            for parent in (sire, dam):
                prefetch(parents, 2 * parent)
                _add(waiting, parent)
        j = _take_youngest(waiting, j)
    for k in range(count - 1, -1, -1):
        prefetch(related, visited[max(k - 16, 0), 0])
        of_parents = related[np.uint32(visited[k, 1])] + related[np.uint32(visited[k, 2])]
        related[np.uint32(visited[k, 0])] += 0.5 * of_parents
    return count


@inline
def _with_mate(lines: Ints, mate: int, related: Floats) -> float:
    total, share = 0.0, 1.0
    for _ in range(_DEEPEST):
        if mate >= 0:
            return float(total + share * related[mate])
        share *= 0.5
        total += share * related[lines[-1 - mate, 0]]
        mate = lines[-1 - mate, 1]
    return total


@kernel
def _by_sire(
    trunk: Trunk,
    lines: Ints,
    matings: Matings,
    inbred: Floats,
    waiting: _Waiting,
    visited: Ints,
    dams: Ints,
    related: Floats,
) -> None:
    """`related` is the sire's column of A for the animals in `visited`, and else 0. It and the
    three arguments before it are scratch."""
    sires, first, mates, offspring = matings
    for s, sire in enumerate(sires):
        own, count = mates[first[s] : first[s + 1]], 0
        crossed = False
        for mate in own:
            crossed |= mate != sire
        if crossed:
            count = _trace(trunk, sire, waiting, visited, related)
            for k in range(count):
                _add(waiting, visited[k, 0])
            _add_lines(lines, own, dams, waiting)
            count = _relate(trunk.parents, visited[count - 1, 0], waiting, visited, related)
        for k in range(first[s], first[s + 1]):
            if mates[k] == sire:
                inbred[k] = 0.5 * (1.0 + trunk.inbred[sire])
            else:
                inbred[k] += 0.5 * _with_mate(lines, mates[k], related)
            if len(offspring):
                trunk.inbred[offspring[k]] = inbred[k]
        for k in range(count):
            related[np.uint32(visited[k, 0])] = 0.0
