"""Puts parents before their offspring, in generations that can be worked on in parallel.

Parents are row numbers; a negative one is not an animal. A generation here is counted from the
young end: the last holds all non-parents, and the one before it the parents of non-parents only.
"""

import numpy as np

from canonblup.solvers.kernels.compiled import AHEAD, Ints, inline, kernel, prefetch


def heights(sire: Ints, dam: Ints) -> Ints:
    """The longest line of descent from each animal; -1 for those in or above a loop."""
    height = np.zeros(len(sire), np.int32)
    _heights(sire, dam, height, np.zeros_like(height), np.empty_like(height))
    return height


def loops(sire: Ints, dam: Ints, height: Ints) -> list[Ints]:
    """The sets of animals that are their own ancestors."""
    suspects = np.flatnonzero(height < 0)
    if not len(suspects):
        return []
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    parents = np.concatenate([sire[suspects], dam[suspects]])
    child = np.tile(np.arange(len(suspects)), 2)[parents >= 0]
    parent = np.searchsorted(suspects, parents[parents >= 0])
    graph = csr_array((np.ones(len(child)), (child, parent)), shape=(len(suspects),) * 2)
    label = connected_components(graph, connection="strong")[1]
    members = np.unique(child[label[child] == label[parent]])
    members = members[np.argsort(label[members], kind="stable")]
    return np.split(suspects[members], np.flatnonzero(np.diff(label[members])) + 1)


def oldest_first(dam: Ints, height: Ints) -> Ints:
    """Animals by generation, and within one in their dams' order, which suits the cache."""
    sizes = np.bincount(height)[::-1]
    cursor = (np.cumsum(sizes) - sizes)[::-1].copy()
    order = np.zeros(len(dam), np.int32)  # it is read ahead of what has been placed
    _place(dam, height, *offspring(dam), cursor, order)
    return order


def offspring(*parents: Ints) -> tuple[Ints, Ints]:
    """`first` and `children`: those of animal i are children[first[i]:first[i + 1]]."""
    first = np.zeros(len(parents[0]) + 2, np.int32)
    children = np.empty(sum(np.count_nonzero(of >= 0) for of in parents), np.int32)
    _offspring(parents, first, children)
    return first[:-1], children


@inline
def _soon(values: Ints, i: int, steps: int = 1) -> int:
    """The element that a loop will reach when a read from memory, begun now, has arrived."""
    return int(values[min(i + steps * AHEAD, len(values) - 1)])


@kernel
def _heights(sire: Ints, dam: Ints, height: Ints, waiting: Ints, queue: Ints) -> None:
    """height[i] = 1 + the greatest height of i's offspring, or 0 without any: a topological sort.

    An animal enters `queue` once all its offspring have; `waiting` counts the rest. Those that
    never do are in or above a loop, and get -1. All arrays are (animals); `height` and `waiting`
    start as zeros.
    """
    for i in range(len(sire)):
        prefetch(waiting, _soon(dam, i, 2))
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                waiting[parent] += 1
    head = tail = 0
    for i in range(len(sire)):
        if waiting[i] == 0:
            queue[tail] = i
            tail += 1
    while head < tail:
        i, later, soon = queue[head], min(head + 2 * AHEAD, tail - 1), min(head + AHEAD, tail - 1)
        for parents in (sire, dam):
            prefetch(parents, queue[later])
            prefetch(waiting, parents[queue[soon]])
        prefetch(height, queue[later])
        head += 1
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                waiting[parent] -= 1
                if waiting[parent] == 0:
                    # The queue is in order of height, so the last child is the highest.
                    height[parent] = height[i] + 1
                    queue[tail] = parent
                    tail += 1
    for i in range(len(sire)):
        if waiting[i]:
            height[i] = -1


@kernel
def _offspring(roles: tuple[Ints, ...], first: Ints, children: Ints) -> None:
    """Lists each animal's offspring, by a counting sort on the parents.

    Each of `roles` is (animals). `first` (animals + 2) starts as zeros, and `children` has a
    place for each known parent, so a selfed offspring is listed twice.
    """
    for i in range(len(roles[0])):
        for parents in roles:
            prefetch(first, _soon(parents, i, 2))
            if parents[i] >= 0:
                first[parents[i] + 2] += 1
    for i in range(1, len(first)):
        first[i] += first[i - 1]
    for i in range(len(roles[0])):
        for parents in roles:
            prefetch(first, _soon(parents, i, 2))
            prefetch(children, first[_soon(parents, i) + 1])
            if parents[i] >= 0:
                children[first[parents[i] + 1]] = i
                first[parents[i] + 1] += 1


@kernel
def _place(dam: Ints, height: Ints, first: Ints, children: Ints, cursor: Ints, order: Ints) -> None:
    """Fills `order` by generation: animals without a dam, then the others in their dams' order.

    `dam`, `height` and `order` are (animals); `first` and `children` list each dam's offspring.
    `cursor` (generations) is the next free place for each height.
    """
    for i in range(len(dam)):
        if dam[i] < 0:
            order[cursor[height[i]]] = i
            cursor[height[i]] += 1
    for position in range(len(dam)):
        mother = order[position]
        prefetch(first, _soon(order, position, 3))
        prefetch(children, first[_soon(order, position, 2)])
        if len(children):
            prefetch(height, children[min(first[_soon(order, position)], len(children) - 1)])
        for k in range(first[mother], first[mother + 1]):
            child = children[k]
            order[cursor[height[child]]] = child
            cursor[height[child]] += 1
