"""Inbreeding coefficients. An animal's is half the relationship of its parents.

The trunk, which is the sires and their ancestors, goes first, a generation of sires at a time. All
other animals then need only the trunk and their dam lines, so their sires are shared out at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, kernel
from canonblup.solvers.kernels.threads import Sharing
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.pedigree.genes import from_groups, mark_ancestors
from canonblup.solvers.pedigree.matings import Matings, Trunk, add_inbreeding
from canonblup.solvers.pedigree.relationship import Pedigree

_LEAST_FRACTION = 1e-7  # long selfing leaves no Mendelian variance, and an infinite precision
_SHARED_FROM = 20_000  # matings that are worth a task


def inbreeding(pedigree: Pedigree, tasks: Sharing, earlier: Floats | None = None) -> Floats:
    """F by row. Groups count as unknown parents, and the pedigree's precisions are not used.

    `earlier` has F from another pedigree for the animals that had the same parents there, and NaN
    for the others. It is overwritten.
    """
    result = np.full(len(pedigree), np.nan) if earlier is None else earlier
    _forget_descendants(pedigree.sire, pedigree.dam, pedigree.groups, result)
    wanted = np.isnan(result)
    result[wanted] = 0.0
    _add_inbreeding(pedigree, wanted, np.empty(0), tasks, result)
    return result


def with_metafounders(pedigree: Pedigree, relationships: Floats, tasks: Sharing) -> Floats:
    """a_ii - 1 for every row, the metafounders' too (Legarra et al. 2015). A is T D T' + Q G Q' for
    their `relationships` G, and only D depends on the parents' inbreeding."""
    groups = pedigree.groups
    result = from_groups(pedigree, relationships, pedigree.sire, pedigree.dam) / 2
    result[:groups] = np.diag(relationships) - 1
    own = np.append(np.diag(relationships) / 4, [0.0, 0.0])  # the last is for an unknown parent
    lost = own[np.minimum(pedigree.sire, groups)] + own[np.minimum(pedigree.dam, groups)]
    _add_inbreeding(pedigree, np.ones(len(result), np.bool_), lost, tasks, result)
    return result


def _add_inbreeding(
    pedigree: Pedigree, wanted: Flags, lost: Floats, tasks: Sharing, result: Floats
) -> None:
    sire, dam, groups = pedigree.sire, pedigree.dam, pedigree.groups
    wanted &= (sire >= groups) & (dam >= groups)
    in_trunk = np.zeros(len(sire) + 1, np.bool_)  # the last is for an unknown parent
    in_trunk[sire] = True
    mark_ancestors(pedigree, in_trunk[:-1])
    in_trunk[:groups] = in_trunk[-1] = False
    rows = np.flatnonzero(in_trunk)
    name = np.zeros(len(in_trunk), np.int32)  # by row: as `Matings` names a mate
    lines = np.empty((int(dam.max(initial=0)) + 1, 2), np.int32)
    lines = lines[: _name_dams(sire, dam, groups, in_trunk, name, lines)]
    parents = np.pad(np.column_stack([name[sire[rows]], name[dam[rows]]]), [(1, 0), (0, 0)])
    trunk = Trunk(parents, *(np.append(0.0, of[rows]) if len(of) else of for of in (result, lost)))

    matings, offspring = _matings(pedigree, wanted & in_trunk[:-1], name, len(parents))
    matings, inbred = matings._replace(offspring=name[offspring]), result[offspring]
    generations = np.searchsorted(matings.sires, 1 + np.searchsorted(rows, pedigree.generations))
    large, done = np.diff(matings.first[generations]) >= 2 * _SHARED_FROM, 0
    for start, stop in np.column_stack([generations[:-1], generations[1:]])[large].tolist():
        add_inbreeding(trunk, lines[:0], *_of_sires(matings, inbred, slice(done, start)))
        some, own = _of_sires(matings, inbred, slice(start, done := stop))
        for at, found in _shared(tasks, trunk, lines[:0], some, own):
            own[at] = trunk.inbred[some.offspring[at]] = found
    add_inbreeding(trunk, lines[:0], *_of_sires(matings, inbred, slice(done, None)))
    result[offspring] = inbred

    matings, offspring = _matings(pedigree, wanted & ~in_trunk[:-1], name, len(parents))
    del name, in_trunk
    start_values = result[offspring] if len(lost) else None
    for at, found in _shared(tasks, trunk, lines, matings, start_values):
        result[offspring[at]] = found


def _matings(pedigree: Pedigree, wanted: Flags, name: Ints, trunk: int) -> tuple[Matings, Ints]:
    """Those of the `wanted` rows, sire by sire; and these rows in that order."""
    first = np.zeros(trunk + 2, np.int64)
    offspring, mates = (np.empty(np.count_nonzero(wanted), np.int32) for _ in range(2))
    _sort_by_sire(pedigree.sire, pedigree.dam, wanted, name, first, offspring, mates)
    sires = np.flatnonzero(np.diff(first[:-1]))
    return Matings(sires, np.append(first[sires], len(mates)), mates, mates[:0].copy()), offspring


def _of_sires(matings: Matings, inbred: Any, sires: slice) -> tuple[Matings, Any]:
    start, stop, _ = sires.indices(len(matings.sires))
    first = matings.first[start : stop + 1]
    at = slice(int(first[0]), int(first[-1]))
    some = Matings(matings.sires[sires], first - first[0], matings.mates[at], matings.offspring[at])
    return some, None if inbred is None else inbred[at]


def _shared(
    tasks: Sharing, trunk: Trunk, lines: Ints, matings: Matings, inbred: Floats | None
) -> Iterator[tuple[slice, Floats]]:
    """The matings' F, piece by piece. `inbred` is what it starts from, if that is not 0. The pieces
    are few, since each task needs all the lines."""
    total = len(matings.mates)
    count = min(total // _SHARED_FROM + 1, max(8 * tasks.count, total // 2_000_000))
    cuts = np.unique(np.searchsorted(matings.first, np.linspace(0, total, count + 1))).tolist()
    *known, mates = tasks.keep(*trunk, lines, matings.mates)
    matings = matings._replace(mates=mates, offspring=matings.offspring[:0].copy())
    pieces = [_of_sires(matings, inbred, slice(*ends)) for ends in pairwise(cuts)]
    places = (slice(matings.first[start], matings.first[stop]) for start, stop in pairwise(cuts))
    return zip(places, tasks.map("inbreeding", partial(_of_piece, known), pieces), strict=True)


def _of_piece(known: list[Any], piece: tuple[Matings, Floats | None]) -> Floats:
    (*trunk, lines), matings = (np.require(of, requirements="W") for of in known), piece[0]
    inbred = np.zeros(len(matings.mates)) if piece[1] is None else piece[1].copy()
    add_inbreeding(Trunk(*trunk), lines, Matings(*map(np.array, matings)), inbred)
    return inbred


def related(pedigree: Pedigree, inbred: Floats, groups: Groups) -> Pedigree:
    """With the precisions that follow from F and from the groups."""
    unknown = groups.count if groups.relationships is None else 0
    fractions = mendelian_fractions(pedigree.sire, pedigree.dam, inbred, unknown)
    precision = np.reciprocal(np.maximum(fractions, _LEAST_FRACTION, out=fractions), out=fractions)
    precision[: groups.count], between = groups.precision()
    return replace(pedigree, precision=precision, between=between)


def mendelian_fractions(sire: Ints, dam: Ints, inbred: Floats, groups: int) -> Floats:
    """The variance of each animal around its parents' mean, as a part of the genetic variance.
    The first rows are groups, which count as unknown parents."""
    fractions = np.empty(len(sire))
    _fractions(sire, dam, inbred, groups, fractions)
    return fractions


@kernel
def _fractions(sire: Ints, dam: Ints, inbred: Floats, groups: int, fractions: Floats) -> None:
    """d = 1 - (1 + F_sire) / 4 - (1 + F_dam) / 4, the elements of D in A = T D T'. A parent that is
    unknown or a group has no term. All arrays are (rows)."""
    for i in range(len(sire)):
        fractions[i] = 1.0
        for parent in (sire[i], dam[i]):
            if parent >= groups:
                fractions[i] -= 0.25 * (1.0 + inbred[parent])


@kernel
def _forget_descendants(sire: Ints, dam: Ints, groups: int, inbred: Floats) -> None:
    """Oldest first, F becomes NaN where a parent's is. All arrays are (rows)."""
    for i in range(len(sire)):
        for parent in (sire[i], dam[i]):
            if not np.isnan(inbred[i]) and parent >= groups and np.isnan(inbred[parent]):
                inbred[i] = np.nan


@kernel
def _name_dams(sire: Ints, dam: Ints, groups: int, in_trunk: Flags, name: Ints, lines: Ints) -> int:
    """Numbers the trunk, and lists the other dams in `lines`. Returns their number."""
    for mother in dam:
        if mother >= groups:
            name[mother] = -1
    trunk = others = 0
    for i in range(len(sire)):
        if in_trunk[i]:
            name[i] = trunk = trunk + 1
        elif name[i]:
            lines[others, 0], lines[others, 1] = name[sire[i]], name[dam[i]]
            others += 1
            name[i] = -others
    return others


@kernel
def _sort_by_sire(
    sire: Ints, dam: Ints, wanted: Flags, name: Ints, first: Ints, offspring: Ints, mates: Ints
) -> None:
    """A counting sort. `first` starts as zeros, and ends with where each sire's matings begin."""
    for i in range(len(sire)):
        if wanted[i]:
            first[name[sire[i]] + 2] += 1
    for s in range(1, len(first)):
        first[s] += first[s - 1]
    for i in range(len(sire)):
        if wanted[i]:
            s = name[sire[i]] + 1
            offspring[first[s]], mates[first[s]] = i, name[dam[i]]
            first[s] += 1
