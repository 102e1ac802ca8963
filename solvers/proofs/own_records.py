"""The pass that sums each animal's own records: their information w, their gradient, their number,
and what their contemporary groups leave of them.

As for the preconditioner, a chunk first serves the animals of other owners. A partition adds its
own when the answers are in, and uses the sums up in the same batch of steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Width, kernel, size, square
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.partitions.layout import Layout
from canonblup.solvers.partitions.partition import Key, Partition, Sums
from canonblup.solvers.passes.chunk import Chunk, Local, Records
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.links import Links
from canonblup.solvers.passes.precisions import Precisions, expand
from canonblup.solvers.passes.quantities import Form, Vector
from canonblup.solvers.proofs.contemporaries import NO_BULL, Families, Weights, effective, merged
from canonblup.solvers.proofs.roles import Entries, GeneticTrait, Proofs

_AT_ONCE = 1 << 21  # numbers by local row


class _ByRecord(NamedTuple):
    gradient: Floats  # x traits
    weights: Floats  # x genetic traits
    left: Floats  # likewise


SUMS = Key[Floats]("own records")  # rows x `Proofs.columns`
_BY_RECORD = Key[_ByRecord]("by record")


def sum_own_records(equations: Equations, proofs: Proofs, seen: Vector) -> Floats:
    """Queues the steps after which each owner has its `SUMS` at the solutions `seen`. Returns the
    trunk's rows x genetic traits: the contemporary groups in which a bull has offspring."""
    layout, partitions = equations.layout, equations.partitions
    groups, sets = np.zeros((len(layout.trunk_rows), len(proofs.traits))), _sets(proofs)

    def count(traits: list[int], of_bulls: tuple[Ints, Floats]) -> None:
        groups[of_bulls[0][:, None], traits] += of_bulls[1]

    pieces: list[dict[int, Families]] = [{} for _ in sets]

    def receive(k: int, found: list[Any]) -> None:
        for traits, split, of_set in zip(sets, pieces, found, strict=False):
            if isinstance(of_set, Families):
                split[k] = of_set
            else:
                count(traits, of_set)

    def bulls(k: int) -> list[Ints]:
        return _bulls(layout, proofs, k)

    chunks = len(layout.footprints)
    partitions.visit(_find_families, proofs, own=bulls, receive=receive, count=chunks)
    around: list[dict[int, Weights]] = [{} for _ in sets]
    for traits, split, weights in zip(sets, pieces, around, strict=True):
        if split:
            whole, of_pieces = merged(list(split.values()))
            weights.update(zip(split, of_pieces, strict=True))
            count(traits, whole.groups_by_bull())

    added = _OwnRecords(proofs)
    equations.run(
        _work, [seen], [added], lambda k: (proofs, bulls(k), [of.get(k) for of in around])
    )
    partitions.add_to_trunk(added.of(partitions.trunk), _complete, proofs)
    return groups


def _sets(proofs: Proofs) -> list[list[int]]:
    """Of the genetic traits that have the same bulls and the same groups."""
    sets: dict[object, list[int]] = {}
    for k, trait in enumerate(proofs.traits):
        carried = tuple(role.columns_of(trait.labels) is not None for role in proofs.roles)
        sets.setdefault((carried, trait.group), []).append(k)
    return list(sets.values())


def _bulls(layout: Layout, proofs: Proofs, k: int) -> list[Ints]:
    """By role and local row of a chunk: the trunk's row of the bull who is proven by it."""
    model, footprint, found = layout.model, layout.footprints[k], []
    for role in proofs.roles:
        term = model.terms[role.term]
        assert term.rows is not None
        rows = term.rows[footprint.touched[term.slot]]
        if not proofs.sire_model:
            rows = np.where(rows < 0, -1, model.pedigree.sire[rows])
        bulls = np.where(rows < model.pedigree.groups, NO_BULL, -2 - layout.place[rows])
        found.append(np.append(np.full(footprint.starts[term.slot], NO_BULL), bulls))
    return found


def _carriers(
    chunk: Chunk, proofs: Proofs, trait: GeneticTrait
) -> Iterator[tuple[int, Ints, Floats, Flags]]:
    """Each role that has the trait: its number, and the records' local rows, their covariates,
    and whether it acts in them."""
    for number, role in enumerate(proofs.roles):
        if (columns := role.columns_of(trait.labels)) is not None:
            covariates, rows = role.covariates(chunk)[:, columns], role.rows(chunk)
            acts = covariates.any(axis=1) & (rows >= role.is_named)
            yield number, rows, covariates, acts


class _Recorded(NamedTuple):
    weights: Floats  # records x some genetic traits
    bull: Ints
    families: Families
    pair: Ints
    is_whole: bool  # whether no other chunk has any of its groups


def _recorded(partition: Partition, proofs: Proofs, bulls: list[Ints]) -> Iterator[_Recorded]:
    """For each of the `_sets`."""
    chunk, design = partition.chunk, partition.model.design
    alone = partition.observations.weights_alone(partition.model)
    absorbed = design.slots[design.absorbed or 0].column if len(chunk.absorbed) else None
    for numbers in _sets(proofs):
        traits = [proofs.traits[k] for k in numbers]
        weights = alone[:, [trait.trait for trait in traits]]
        weights /= 1 + weights * [trait.noise for trait in traits]
        bull, column = np.full(len(weights), NO_BULL), traits[0].group
        for role, rows, _, acts in _carriers(chunk, proofs, traits[0]):
            bull = np.where(acts, bulls[role][rows], bull)
        group = partition.columns([column])[column] if column else np.zeros(len(bull), np.int32)
        is_whole = bool(column) and column == absorbed
        yield _Recorded(weights, bull, *Families.of(group, bull, weights), is_whole)


def _find_families(partition: Partition, proofs: Proofs, bulls: list[Ints]) -> list[Any]:
    if partition.chunk.is_external:
        return []
    return [
        of.families.groups_by_bull() if of.is_whole else of.families
        for of in _recorded(partition, proofs, bulls)
    ]


def _work(
    partition: Partition,
    fitted: Local,
    proofs: Proofs,
    bulls: list[Ints],
    around: list[Weights | None],
) -> tuple[list[Local], None]:
    chunk, residual = partition.chunk, partition.model.residual
    each = np.empty(partition.values.shape)
    partition.observations.gradient(fitted, partition.values, each)
    partition.forget_values()
    whole, left = np.zeros((2, len(each), len(proofs.traits)))
    recorded = () if chunk.is_external else _recorded(partition, proofs, bulls)
    for numbers, of, weights in zip(_sets(proofs), recorded, around, strict=False):
        family, group = weights or (of.families.weights, of.families.totals())
        precision = np.array([proofs.traits[k].group_precision for k in numbers])
        by_record = Weights(family[of.pair], group[of.pair])
        whole[:, numbers] = of.weights
        left[:, numbers] = effective(of.weights, of.bull, by_record, precision)
    partition[_BY_RECORD] = _ByRecord(
        each @ (residual.transform * residual.deviations), whole, left
    )
    foreign = range(partition.local.animals, chunk.rows[0])
    return [_local_sums(partition, proofs, foreign, range(chunk.rows[1]))], None


def _complete(partition: Partition, proofs: Proofs) -> Sums:
    """Adds the sums of its own chunk. Returns those that belong to the trunk."""
    added = _OwnRecords(proofs)
    if partition.has_records:
        links, step = partition.local, _AT_ONCE // added.form(partition.model).animal + 1
        for start in range(0, links.animals, step):
            rows = range(start, min(start + step, links.animals))
            own = _local_sums(partition, proofs, rows, range(0))
            added.scatter(partition, links.of_animals(rows), own)
        partition.drop(_BY_RECORD)
    return partition.to_trunk(added.of(partition))


def _local_sums(partition: Partition, proofs: Proofs, animals: range, others: range) -> Local:
    """For these local rows. An animal's has the sums of each role that it stands for."""
    chunk, observations, columns = partition.chunk, partition.observations, proofs.columns
    gradient, whole, left = partition[_BY_RECORD]
    out = _OwnRecords(proofs).form(partition.model).zeros(len(animals), len(others))
    patterns = chunk.kinds.pattern[chunk.records.kind]
    for number, role in enumerate(proofs.roles):
        among = others if role.is_named else animals
        rows = role.rows(chunk) - among.start
        used = np.flatnonzero((rows >= role.is_named) & (rows < len(among)))
        rows, covariates = rows[used], role.covariates(chunk)[used]
        sums = out.others if role.is_named else out.animals
        first = 0 if role.is_named else number * columns.width
        at = first + (columns.external if chunk.is_external else columns.own).start
        shared = chunk.widths.traits, chunk.records, observations.precisions, gradient
        _add_equations(*shared, used, rows, covariates, role.entries, proofs.labels, at, sums)
        for k, trait in enumerate(() if chunk.is_external else proofs.traits):
            if (own := role.columns_of(trait.labels)) is None:
                continue
            values = covariates[:, own]
            acts = values.any(axis=1)
            weights = whole[used, k] * acts
            added = {
                columns.counts.start + k: acts & (patterns[used] >> trait.trait & 1 == 1),
                columns.weights.start + k: weights,
                columns.left.start + k: left[used, k] * acts,
            }
            pairs = zip(*np.tril_indices(len(own)), strict=True)
            for at, (a, b) in enumerate(pairs, columns.alone[k].start):
                added[at] = weights * values[:, a] * values[:, b]
            for at, by_record in added.items():
                sums[:, first + at] += np.bincount(rows, by_record, len(sums))
    return out


@dataclass(frozen=True)
class _OwnRecords:
    """The sums, as a quantity that a pass adds."""

    proofs: Proofs

    def form(self, model: Model) -> Form:
        named, count = [role.is_named for role in self.proofs.roles], self.proofs.columns.width
        return Form(count * named.count(False), count * any(named), np.float64)

    def scatter(self, partition: Partition, links: Links, local: Local) -> None:
        sums, count = self.of(partition), self.proofs.columns.width
        of_term = {role.term: number for number, role in enumerate(self.proofs.roles)}
        for term, start, rows in links.entries:
            if (number := of_term.get(term)) is not None:
                slot = partition.model.terms[term].slot
                first = number * count if slot == ANIMALS else 0
                _add_rows(local.of(slot)[start : start + len(rows)], first, rows, sums)

    def of(self, partition: Partition) -> Floats:
        if SUMS not in partition:
            partition[SUMS] = np.zeros((len(partition.model.pedigree), self.proofs.columns.width))
        return partition.edit(SUMS)


@kernel
def _add_equations(
    width: Width,
    records: Records,
    precisions: Precisions,
    gradient: Floats,
    used: Ints,
    rows: Ints,
    covariates: Floats,
    entries: Entries,
    labels: int,
    first: int,
    sums: Floats,
) -> None:
    """Adds the packed z W z', and z times the gradient, where z is a record's `entries`. The
    `rows` and `covariates` are those of the `used` records."""
    label, trait, covariate, factor = entries
    t, own, after = size(width), square(width), first + labels * (labels + 1) // 2
    for n, i in enumerate(used):
        weight = records.weight[i] if len(records.weight) else 1.0
        expand(width, precisions, records.kind[i], weight, own)
        for a in range(len(label)):
            if own[trait[a] * (t + 1)] == 0.0:
                continue
            z = factor[a] * covariates[n, covariate[a]]
            sums[rows[n], after + label[a]] += z * gradient[i, trait[a]]
            at = first + label[a] * (label[a] + 1) // 2
            for b in range(a + 1):
                other = factor[b] * covariates[n, covariate[b]]
                sums[rows[n], at + label[b]] += z * own[trait[a] * t + trait[b]] * other


@kernel
def _add_rows(local: Floats, first: int, rows: Ints, sums: Floats) -> None:
    """sums[rows] += the columns of `local` from `first`, where there is a row."""
    for i, row in enumerate(rows):
        for a in range(sums.shape[1] * (row >= 0)):
            sums[row, a] += local[i, first + a]
