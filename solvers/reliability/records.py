"""What each animal's own records say once all effects but the animals' are allowed for.

Two passes. The first adds up the information in every level of the other effects. The second
adds to each record's residual the uncertainty that the *other* records leave in each of its
levels, so a record alone in its contemporary group says nothing. A missing trait has no precision.

Sibs in the same level share that uncertainty, and comparing them says nothing of their common
parent. So an animal also gets, for its sire and its dam, the *overlap*: how far its levels are
estimated from that parent's other offspring. It is counted in full for the absorbed effect. For
any other effect, whose levels span chunks, it is seen where a level has only one sire or one dam.
The `recurring` effects are left out of both passes, and are absorbed after them.

Traits are in units of their residual SD.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Singles
from canonblup.solvers.kernels.matrices import LEAST_PRECISION
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.kernels.vectors import put_rows
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.partitions.partition import Key, Partition
from canonblup.solvers.passes.chunk import Local, basis_values, incidence
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.links import Links
from canonblup.solvers.passes.quantities import Form
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.reliability import absorption
from canonblup.solvers.reliability.absorption import KIN, MIXED, UNSEEN, Records
from canonblup.solvers.reliability.cells import CellDesign, Rows, design_cells, find_cells
from canonblup.solvers.reliability.recurring import Cells, absorb_all

_LEAST_VARIANCE = 1e-8
_TABLES = 1 << 21  # numbers at a time
_CELL_COPIES = 4  # that sorting and merging hold at once


@dataclass(frozen=True)
class _Effects:
    """`prior`, `blur` and `covered` are by slot."""

    variance: Floats  # of all random effects together
    prior: Floats  # precision
    blur: Floats  # the variance of the other random effects, which hides the slot's levels
    repeatability: float  # the variance that an animal's records share, over the residual's
    absorbed: int
    covered: Flags  # a class effect on none but the absorbed effect's traits


# For each of an owner's animals: a packed precision matrix of its records, then its overlaps with
# the offspring of its sire and of its dam, each multiplied by that matrix's diagonal, then its
# trace over the number of the animal's contemporaries, and last its contemporary groups.
OWN = Key[Singles]("own information")
# Rows x n x n, from the records that name the animal; n is 0 if they name nobody.
AS_NAMED = Key[Singles]("as named")


@dataclass(frozen=True)
class _Own:
    """As a quantity that a pass adds to."""

    columns: int

    def form(self, model: Model) -> Form:
        return Form(self.columns, 0, np.float32)

    def scatter(self, partition: Partition, links: Links, local: Local) -> None:
        for term, at, rows in links.terms(partition.model):
            if term.slot == ANIMALS and term.whose == "own":
                put_rows(local.animals[at], rows, True, partition.edit(OWN))


def columns_for(wide: int) -> int:
    return packed(wide) + 2 * wide + 2


class _Levels(NamedTuple):
    """By block, from `absorption.add_totals`. Each table ends with a row for "no level"."""

    totals: dict[int, Floats]
    only: dict[int, Ints]


def own_information(
    equations: Equations, pedigree: Pedigree, sample: Columns, require: Callable[[int], object]
) -> CellDesign:
    """Leaves each owner its `OWN` and `AS_NAMED`. `sample` has the covariates of some records.
    `require` may refuse the bytes of the cells, which the driver holds if any effect recurs."""
    model, effects = equations.model, _effects(equations.model, sample)
    levels = _add_up_levels(equations, pedigree, effects)
    design = design_cells(model, {b: np.mean(of[:-1] >= 0, 0) for b, of in levels.only.items()})
    if design.lasting.size:
        slots = [s for e in design.effects for s in e.slots if model.term_of(s).block != ANIMALS]
        within = [s for s in slots if np.mean(levels.only[model.term_of(s).block][:, 0] >= 0) > 0.5]
        lasting = np.trace((effects.variance - effects.blur[within]).sum(axis=0))
        effects = replace(
            effects, repeatability=effects.repeatability + lasting / len(effects.variance)
        )
        levels = _add_up_levels(equations, pedigree, effects)
    skipped = {slot for effect in design.effects for slot in effect.slots}
    columns, partitions, layout = columns_for(design.wide), equations.partitions, equations.layout

    def send(k: int) -> tuple[Ints, Floats, Flags, Rows]:
        links, animals = _beyond_animals(equations, k), _animals(equations, k)
        sums = np.zeros((links.others, effects.variance.size + 2))
        nested, others = (
            np.zeros((links.others, KIN), np.bool_),
            np.full(links.others, -1, np.int32),
        )
        for term, at, rows in links.terms(model):
            others[at] = rows
            if (b := term.block) in levels.totals and term.slot not in skipped:
                sums[at], nested[at] = levels.totals[b][rows], levels.only[b][rows] >= 0
        return _kin(pedigree, animals), sums, nested, Rows(animals, pedigree.dam[animals], others)

    n = model.inherited * any(effect.named for effect in design.effects)
    partitions.everywhere(_clear, columns, n)
    if not design.effects:
        equations.run(_own_rows, [], [_Own(columns)], lambda k: (effects, design, send(k)))
        return design
    pieces: list[Cells] = []

    def receive(_: int, cells: Cells) -> None:
        pieces.append(cells)
        require(_CELL_COPIES * sum(piece.sums.nbytes + piece.keys.nbytes for piece in pieces))

    chunks = len(layout.footprints)
    partitions.visit(_chunk_cells, effects, design, own=send, receive=receive, count=chunks)
    cells = Cells(*map(np.concatenate, zip(*pieces, strict=True)))
    pieces.clear()
    loading = design.widened(model.standardised(np.hstack(list(model.relatives.values()))))
    as_named, threads = np.zeros((len(pedigree), n, n), np.float32), equations.threads
    cells = absorb_all(cells, design.effects, loading @ loading.T, pedigree, as_named, threads)
    cell_of = np.full(len(pedigree), -1, np.int32)
    cell_of[cells.keys[:, 0]] = np.arange(len(cells.keys))

    def of(rows: Ints) -> tuple[Singles, Singles]:
        return cells.sums[cell_of[rows]] * (cell_of[rows, None] >= 0), as_named[rows]

    partitions.visit(_fill, own=lambda k: of(layout.rows[k]))
    _fill(partitions.trunk, of(layout.trunk_rows))
    return design


def _clear(partition: Partition, columns: int, n: int) -> None:
    rows = len(partition.model.pedigree)
    partition[OWN] = np.zeros((rows, columns), np.float32)
    partition[AS_NAMED] = np.zeros((rows, n, n), np.float32)


def _fill(partition: Partition, given: tuple[Singles, Singles]) -> None:
    for key, rows in zip((OWN, AS_NAMED), given, strict=True):
        partition.edit(key)[len(partition.borrowed) :] = rows


def _own_rows(partition: Partition, *given: Any) -> tuple[list[Local], None]:
    sums = _chunk_cells(partition, *given).sums
    return [Local(sums, sums[:0])], None


def _add_up_levels(equations: Equations, pedigree: Pedigree, effects: _Effects) -> _Levels:
    model, columns = equations.model, effects.variance.size + 2
    blocks = {term.block for term in model.terms if model.blocks[term.block].levels} - {ANIMALS}
    totals = {b: np.zeros((model.blocks[b].levels + 1, columns)) for b in blocks}
    only = {b: np.full((model.blocks[b].levels + 1, KIN), UNSEEN, np.int32) for b in blocks}

    def receive(k: int, outcome: tuple[Floats, Ints]) -> None:
        for term, at, rows in _beyond_animals(equations, k).terms(model):
            if (b := term.block) in blocks:
                absorption.merge_levels(rows, outcome[0][at], outcome[1][at], totals[b], only[b])

    if blocks:
        equations.partitions.visit(
            _chunk_totals,
            effects,
            own=lambda k: _kin(pedigree, _animals(equations, k)),
            receive=receive,
            count=len(equations.layout.footprints),
        )
    return _Levels(totals, only)


def _animals(equations: Equations, k: int) -> Ints:
    """The pedigree's rows of a chunk's animals."""
    rows = equations.model.terms[ANIMALS].rows
    assert rows is not None
    return rows[equations.layout.footprints[k].touched[ANIMALS]]


def _kin(pedigree: Pedigree, rows: Ints) -> Ints:
    """A group that stands for unknown sires is many unrelated animals."""
    table = np.stack([rows, pedigree.sire[rows], pedigree.dam[rows]])
    return np.where(table < pedigree.groups, np.int32(MIXED), table)


def _beyond_animals(equations: Equations, k: int) -> Links:
    footprint = equations.layout.footprints[k]
    return Links.of(equations.model, footprint, len(footprint.touched[ANIMALS]))


def _effects(model: Model, sample: Columns) -> _Effects:
    design, t = model.design, len(model.design.means)
    absorbed = model.term_of(design.absorbed).loading.any(axis=1) if design.absorbed else False
    variance, prior = np.zeros((2, len(design.slots), t, t))
    covered = np.zeros(len(design.slots), np.bool_)
    for term in model.terms:
        beyond = np.delete(term.loading, np.flatnonzero(absorbed), axis=0).any()
        covered[term.slot] = not beyond and not design.slots[term.slot].covariate
        loading, slot = model.standardised(term.loading), design.slots[term.slot]
        covariance = loading @ loading.T
        if term.slot == ANIMALS and design.basis:
            basis = basis_values(design, sample)
            by_coefficient = covariance.reshape(design.span, t, design.span, t)
            covariance = np.einsum("cd,cadb->ab", basis.T @ basis / len(basis), by_coefficient)
        if model.is_fixed(term.slot):
            covariance /= LEAST_PRECISION
        else:
            entries = incidence(slot, sample)[1] if slot.covariate else None
            variance[term.slot] += covariance * (1.0 if entries is None else np.mean(entries**2))
        prior[term.slot] = np.linalg.inv(covariance + _LEAST_VARIANCE * np.eye(t))
    return _Effects(
        variance.sum(axis=0),
        prior,
        variance.sum(axis=0) - variance,
        float(np.trace(variance[ANIMALS]) / t),
        design.absorbed or ANIMALS,
        covered,
    )


class _Run(NamedTuple):
    """Some of a chunk's records, with tables for only their kinds."""

    records: Records
    residuals: Floats  # by kind, flat
    bounds: Ints


def _runs(effects: _Effects, partition: Partition) -> Iterator[_Run]:
    """Of whole absorbed levels. With many traits, nearly every record may be a kind of its own."""
    chunk = partition.chunk
    t, bounds, kind = len(effects.variance), chunk.records.bounds, chunk.records.kind
    # All fixed effects have the same blur, and so share the first view.
    random = [s for s in chunk.slots[1:] if np.any(effects.blur[s] != effects.variance)]
    view = np.array([random.index(s) + 1 if s in random else 0 for s in chunk.slots])
    blurs = np.array([effects.variance, *effects.blur[random]])
    count = len(chunk.kinds.pattern) * blurs.size // _TABLES + 1
    wanted = np.linspace(0, len(kind), count + 1).astype(np.int64)
    bounds = bounds if len(chunk.absorbed) else np.unique(wanted)
    for first, last in pairwise(np.unique(np.searchsorted(bounds, wanted))):
        at, local = slice(bounds[first], bounds[last]), np.empty_like(kind)
        among, local[at] = number(kind[at], 0)
        kinds = chunk.kinds.at(among)
        residual = partition.observations.residuals(partition.model, among)
        precision = (residual[:, None] + blurs).reshape(len(among), len(blurs), -1)
        absorption.invert_observed(chunk.widths.traits, kinds.pattern, precision)
        codes, covariates, _, weight, _, basis = chunk.records
        records = Records(
            codes, covariates, local, weight, basis, effects.repeatability, precision, view
        )
        yield _Run(records, residual.reshape(-1, t * t), bounds[first : last + 1])


def _chunk_totals(partition: Partition, effects: _Effects, kin: Ints) -> tuple[Floats, Ints]:
    chunk = partition.chunk
    totals = np.zeros((chunk.rows[1], effects.variance.size + 2))
    only = np.full((chunk.rows[1], KIN), UNSEEN, np.int32)
    covered = effects.covered[list(chunk.slots)] & (len(chunk.absorbed) > 0)
    for records, _, bounds in _runs(effects, partition):
        absorption.add_totals(chunk.widths.traits, records, bounds, covered, kin, totals, only)
    return totals, only


def _chunk_cells(
    partition: Partition,
    effects: _Effects,
    design: CellDesign,
    sent: tuple[Ints, Floats, Flags, Rows],
) -> Cells:
    chunk, (kin, totals, nested, rows) = partition.chunk, sent
    animals = kin.shape[1]
    cell, keys, functions = find_cells(design, chunk, rows)
    sums = np.zeros((len(keys), columns_for(design.wide)), np.float32)
    local = np.stack(
        [np.arange(1, animals + 1, dtype=np.int32), *(number(p, 1)[1] for p in kin[1:])]
    )
    prior = effects.prior[[effects.absorbed, *chunk.slots[1:]]].reshape(len(chunk.slots), -1)
    scratch = np.zeros((KIN, animals + 1)), np.zeros(animals)
    for records, residuals, bounds in _runs(effects, partition):
        absorption.add_information(
            chunk.widths.traits,
            records._replace(basis=functions),
            residuals,
            prior,
            bounds,
            len(chunk.absorbed) > 0,
            local,
            totals,
            nested,
            *scratch,
            cell,
            sums,
        )
    return Cells(keys, sums)
