"""What each animal's own records say once all effects but the animals' are allowed for.

Two passes. The first adds up the information in every level of the other effects. The second
adds to each record's residual the uncertainty that the *other* records leave in each of its
levels, so a record alone in its contemporary group says nothing. A missing trait has no precision.

Sibs in the same level share that uncertainty, and comparing them says nothing of their common
parent. So an animal also gets, for its sire and its dam, the *overlap*: how far its levels are
estimated from that parent's other offspring. It is counted in full for the absorbed effect. For
any other effect, whose levels span chunks, it is seen where a level has only one sire or one dam.

Traits are in units of their residual SD.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from canonblup.solvers.compiled import (
    AHEAD,
    Flags,
    Floats,
    Ints,
    Singles,
    Width,
    inline,
    kernel,
    prefetch,
    size,
    square,
    vector,
)
from canonblup.solvers.model import ANIMALS, Model
from canonblup.solvers.numbering import number
from canonblup.solvers.passes.chunk import Chunk
from canonblup.solvers.passes.equations import Passes
from canonblup.solvers.passes.links import Link, Links
from canonblup.solvers.reliability.matrices import LEAST_PRECISION, eliminate, invert
from canonblup.solvers.triangles import packed

_KIN = 3  # the columns of a table of kin: the animal itself, its sire and its dam
_UNSEEN, _MIXED = -2, -1  # in place of the one animal, sire or dam of a level's records
_WELL_KNOWN = 1000.0  # a level with this many times a record's information is taken as known
_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class _Effects:
    """By slot. The animals' own slot has unused entries."""

    residual: Floats
    prior: Floats  # precision
    blur: Floats  # the variance of the other random effects, which hides the slot's levels
    repeatability: float  # the variance that an animal's records share, over the residual's
    absorbed: int


def own_information(model: Model, passes: Passes) -> Singles:
    """For each animal a packed precision matrix of its records, then its overlaps by trait with the
    offspring of its sire and of its dam, each multiplied by the trait's precision."""
    t, pedigree, effects = len(model.design.means), model.pedigree, _effects(model)
    others = [b for b in range(len(model.blocks)) if b != ANIMALS and model.blocks[b].levels]
    # Each table ends with a row for "no level".
    totals = {b: np.zeros((model.blocks[b].levels + 1, t * t + 1)) for b in others}
    only = {b: np.full((model.blocks[b].levels + 1, _KIN), _UNSEEN, np.int32) for b in others}
    own = np.zeros((len(pedigree), packed(t) + 2 * t), np.float32)

    def kin(links: Links) -> Ints:
        """Groups are nobody's parents here: their offspring are many and unrelated."""
        rows = links.links[ANIMALS].rows
        table = np.stack([rows, pedigree.sire[rows], pedigree.dam[rows]])
        return np.where(table < pedigree.groups, np.int32(_MIXED), table)

    def levels(links: Links) -> list[Link]:
        return [link for link in links.links if link.term.block in totals]

    def add_totals(links: Links, outcome: tuple[Floats, Ints]) -> None:
        for link in levels(links):
            b, local = link.term.block, _beyond_animals(links, link)
            found = (np.array(table[local]) for table in outcome)
            _merge_levels(link.rows, *found, totals[b], only[b])

    def send_totals(links: Links) -> tuple[Ints, Floats, Flags]:
        count = links.footprint.starts[-1] - links.footprint.starts[ANIMALS + 1]
        sums, nested = np.zeros((count, t * t + 1)), np.zeros((count, _KIN), np.bool_)
        for link in levels(links):
            b, local = link.term.block, _beyond_animals(links, link)
            sums[local], nested[local] = totals[b][link.rows], only[b][link.rows] >= 0
        return kin(links), sums, nested

    def add_own(links: Links, local: Singles) -> None:
        _add_rows(links.links[ANIMALS].rows, np.require(local, requirements=["C", "W"]), own)

    if others:
        passes.run(kin, partial(_chunk_totals, effects), add_totals, values=False)
    passes.run(send_totals, partial(_chunk_information, effects), add_own, values=False)
    return own


def _beyond_animals(links: Links, link: Link) -> slice:
    first = links.footprint.starts[ANIMALS + 1]
    return slice(link.local.start - first, link.local.stop - first)


def _effects(model: Model) -> _Effects:
    design, t = model.design, len(model.design.means)
    deviation = np.sqrt(np.diag(design.residual))
    variance, prior = np.zeros((2, len(design.slots), t, t))
    for term in model.terms:
        loading = term.loading / deviation[:, None]
        covariance = loading @ loading.T
        if design.slots[term.slot].fixed:
            covariance /= LEAST_PRECISION
        else:
            variance[term.slot] += covariance
        prior[term.slot] = np.linalg.inv(covariance + _LEAST_VARIANCE * np.eye(t))
    return _Effects(
        design.residual / np.outer(deviation, deviation),
        prior,
        variance.sum(axis=0) - variance,
        float(np.trace(variance[ANIMALS]) / t),
        design.absorbed or ANIMALS,
    )


def _records(effects: _Effects, chunk: Chunk) -> tuple[Any, ...]:
    """The kernels' common arguments. The last is the precision with which a record of each kind
    measures a level of each slot; the absorbed slot takes the animals' column."""
    seen = np.diagonal(chunk.observed, axis1=1, axis2=2) > 0
    both = (seen[:, :, None] & seen[:, None, :])[:, None]
    covariance = effects.residual + effects.blur[[effects.absorbed, *chunk.slots[1:]]]
    measure = np.linalg.inv(np.where(both, covariance, np.eye(seen.shape[1]))) * both
    return (
        chunk.width,
        chunk.codes,
        chunk.covariates,
        chunk.kind,
        chunk.weight,
        chunk.footprint.starts[ANIMALS + 1],
        effects.repeatability,
        np.ascontiguousarray(measure).reshape(len(seen), len(chunk.slots), -1),
    )


def _chunk_totals(effects: _Effects, chunk: Chunk, kin: Ints) -> tuple[Floats, Ints]:
    starts = chunk.footprint.starts
    count = starts[-1] - starts[ANIMALS + 1]
    totals = np.zeros((count, effects.residual.size + 1))
    only = np.full((count, _KIN), _UNSEEN, np.int32)
    _totals(*_records(effects, chunk), np.array(kin), totals, only)
    return totals, only


def _chunk_information(effects: _Effects, chunk: Chunk, sent: Any) -> Singles:
    kin, totals, nested = (np.array(array) for array in sent)
    t, animals = len(effects.residual), kin.shape[1]
    own = np.zeros((animals, packed(t) + 2 * t), np.float32)
    local = np.stack(
        [np.arange(1, animals + 1, dtype=np.int32), *(number(p, 1)[1] for p in kin[1:])]
    )
    _information(
        *_records(effects, chunk),
        effects.residual.ravel(),
        effects.prior[[effects.absorbed, *chunk.slots[1:]]].reshape(len(chunk.slots), -1),
        chunk.bounds,
        len(chunk.footprint.absorbed) > 0,
        local,
        totals,
        nested,
        np.zeros((_KIN, animals + 1)),
        np.zeros(animals + 1),
        own,
    )
    return own


@inline
def _joined(so_far: int, who: int) -> int:
    return who if so_far == _UNSEEN else so_far if so_far == who else _MIXED


@kernel
def _totals(
    width: Width,
    codes: Ints,
    covariates: Floats,
    kind: Ints,
    weight: Floats,
    first: int,
    repeatability: float,
    measure: Floats,
    kin: Ints,
    totals: Floats,
    only: Ints,
) -> None:
    """A level's row holds its precision matrix, and then its effective number of records."""
    t, plain = size(width), codes.shape[1] - covariates.shape[1]
    for i in range(len(codes)):
        worth = (1.0 + repeatability) / ((1.0 / weight[i] if len(weight) else 1.0) + repeatability)
        for s in range(1, codes.shape[1]):
            level = codes[i, s] - first
            if level < 0:
                continue
            count = worth if s < plain else worth * covariates[i, s - plain] ** 2
            for a in range(t * t):
                totals[level, a] += count * measure[kind[i], s, a]
            totals[level, t * t] += count
            for k in range(_KIN):
                only[level, k] = _joined(only[level, k], kin[k, codes[i, 0] - 1])


@kernel
def _merge_levels(rows: Ints, sums: Floats, found: Ints, totals: Floats, only: Ints) -> None:
    for i, row in enumerate(rows):
        if row >= 0:
            for a in range(sums.shape[1]):
                totals[row, a] += sums[i, a]
            for k in range(_KIN):
                only[row, k] = _joined(only[row, k], found[i, k])


@kernel
def _add_rows(rows: Ints, local: Singles, out: Singles) -> None:
    for i, row in enumerate(rows):
        prefetch(out, rows[min(i + AHEAD, len(rows) - 1)] * out.shape[1])
        for a in range(out.shape[1]):
            out[row, a] += local[i, a]


@kernel
def _information(
    width: Width,
    codes: Ints,
    covariates: Floats,
    kind: Ints,
    weight: Floats,
    first: int,
    repeatability: float,
    measure: Floats,
    residual: Floats,
    prior: Floats,
    bounds: Ints,
    absorbing: bool,
    kin: Ints,
    totals: Floats,
    nested: Flags,
    kin_counts: Floats,
    weights: Floats,
    own: Singles,
) -> None:
    """`kin` numbers animals, sires and dams from 1. `kin_counts` and `weights` are zeroed scratch,
    for their effective numbers of records and the animals' weights in one absorbed level."""
    t, plain = size(width), codes.shape[1] - covariates.shape[1]
    group, others, error, noise = square(width), square(width), square(width), square(width)
    row, apart_sire, apart_dam = vector(width), vector(width), vector(width)
    for level in range(len(bounds) - 1):
        start, stop = bounds[level], bounds[level + 1]
        in_group = 0.0
        if absorbing:
            for a in range(t * t):
                group[a] = 0.0
            for i in range(start, stop):
                weights[codes[i, 0]] += weight[i] if len(weight) else 1.0
            for i in range(start, stop):
                w = weight[i] if len(weight) else 1.0
                count = w * (1.0 + repeatability) / (1.0 + repeatability * weights[codes[i, 0]])
                in_group += count
                for a in range(t * t):
                    group[a] += count * measure[kind[i], 0, a]
                for k in range(_KIN):
                    kin_counts[k, kin[k, codes[i, 0] - 1]] += count

        for i in range(start, stop):
            w, animal = weight[i] if len(weight) else 1.0, codes[i, 0] - 1
            for a in range(t * t):
                noise[a] = residual[a] / w
            for a in range(t):
                apart_sire[a] = apart_dam[a] = 1.0
            for s in range(0 if absorbing else 1, codes.shape[1]):
                x2 = 1.0 if s < plain else covariates[i, s - plain] ** 2
                # Effective numbers in the level: this record, the animal's, its sibs', and all.
                if s == 0:
                    count = w * (1.0 + repeatability) / (1.0 + repeatability * weights[animal + 1])
                    mine, whole = kin_counts[0, animal + 1], in_group
                    by_sire = kin_counts[1, kin[1, animal]] if kin[1, animal] else mine
                    by_dam = kin_counts[2, kin[2, animal]] if kin[2, animal] else mine
                    for a in range(t * t):
                        others[a] = group[a]
                else:
                    at = codes[i, s] - first
                    count = x2 * w * (1.0 + repeatability) / (1.0 + repeatability * w)
                    known = True
                    for a in range(0, t * t, t + 1):
                        least = _WELL_KNOWN * count * measure[kind[i], s, a]
                        known &= at < 0 or totals[at, a] >= least
                    if known:
                        continue
                    whole = totals[at, t * t]
                    mine = whole if nested[at, 0] else count
                    by_sire = whole if nested[at, 1] and s < plain else mine
                    by_dam = whole if nested[at, 2] and s < plain else mine
                    for a in range(t * t):
                        others[a] = totals[at, a]

                rest = whole - mine if whole > mine * (1.0 + 1e-9) else 0.0
                of_rest = rest / (whole - count) if rest else 0.0
                for a in range(t * t):
                    others[a] = of_rest * (others[a] - count * measure[kind[i], s, a])
                    error[a] = others[a] + prior[s, a]
                invert(t, error, row)
                # Records of one animal in one level all meet the same error.
                for a in range(t * t):
                    noise[a] += x2 * mine / count * error[a]
                if rest and max(by_sire, by_dam) > mine:
                    for a in range(t):
                        estimated = 0.0
                        for b in range(t):
                            estimated += error[a * t + b] * others[a * t + b]
                        estimated = min(max(estimated, 0.0), 1.0) / rest
                        apart_sire[a] *= 1.0 - estimated * (by_sire - mine)
                        apart_dam[a] *= 1.0 - estimated * (by_dam - mine)

            for a in range(t):
                for b in range(t):
                    if not (measure[kind[i], 0, a * t + a] and measure[kind[i], 0, b * t + b]):
                        noise[a * t + b] = 0.0
            for a in range(t):
                if measure[kind[i], 0, a * t + a]:
                    eliminate(t, noise, a, row)
            for a in range(t):
                for b in range(a + 1):
                    own[animal, a * (a + 1) // 2 + b] += noise[a * t + b]
                own[animal, t * (t + 1) // 2 + a] += noise[a * t + a] * (1.0 - apart_sire[a])
                own[animal, t * (t + 3) // 2 + a] += noise[a * t + a] * (1.0 - apart_dam[a])

        for i in range(start, stop):
            weights[codes[i, 0]] = 0.0
            for k in range(_KIN):
                kin_counts[k, kin[k, codes[i, 0] - 1]] = 0.0
