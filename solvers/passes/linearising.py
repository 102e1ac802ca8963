"""Makes a partition's observations those of the linear model at the latest solutions."""

from dataclasses import replace

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.covariates import Bound
from canonblup.solvers.partitions.partition import VALUES, Key, Partition
from canonblup.solvers.passes.absorption import absorption_of
from canonblup.solvers.passes.chunk import Local, values_of
from canonblup.solvers.passes.imputation import fitted_values
from canonblup.solvers.passes.limited import Limited
from canonblup.solvers.passes.observations import Linearisation, Observations

_LIMITED = Key[Limited]("limited")
# Of an absorbed level, in residual SD: its longest step, and one after which it needs no other.
_LONGEST, _NEAR, _NEAR_AT_FIRST = 1.5, 0.5, 0.05
_MOST_STEPS = 20


def linearise(partition: Partition, solutions: Local) -> float:
    """Returns the largest move of a fitted liability since the last time, in residual SD. The
    absorbed levels have no place in the `solutions`, and take their own steps here."""
    before, others = partition.observations.at, _without_thresholds(partition, solutions)
    if before is None:
        _prepare(partition)
        levels = len(partition.chunk.records.bounds) - 1
        _take_at(partition, solutions, others, np.zeros((levels, others.shape[1])))
    to_liabilities = _to_traits(partition)[:, partition.observations.precisions.limited]
    for _ in range(_MOST_STEPS):
        observations = partition.observations
        assert observations.at
        absorbed, longest = observations.at.absorbed, 0.0
        if len(partition.chunk.absorbed):
            step = observations.gradient(solutions, partition.values)[1] - absorbed
            lengths = np.abs(step @ to_liabilities).max(axis=1, keepdims=True)
            absorbed = absorbed + step * _LONGEST / np.maximum(lengths, _LONGEST)
            longest = lengths.max()
        elif before is None:
            break
        _take_at(partition, solutions, others, absorbed)
        if longest <= (_NEAR if before else _NEAR_AT_FIRST):
            break
    now = partition.observations.at
    assert now
    if before is None:
        return np.inf
    return float(np.abs(now.fitted - before.fitted)[partition[_LIMITED].codes >= 0].max(initial=0))


def expected_shares(partition: Partition, thresholds: dict[int, Floats]) -> dict[int, Floats]:
    """By categorical trait: each category's probabilities, summed over the scored records. The
    `thresholds` are less the trait's mean."""
    from scipy.special import ndtr

    if not partition.has_records:
        return {trait: np.zeros(len(of) + 1) for trait, of in thresholds.items()}
    model, chunk, at, found = partition.model, partition.chunk, partition.observations.at, {}
    assert at
    kinds, weight, deviations = chunk.kinds, chunk.records.weight, model.residual.deviations
    for k, (trait, _, _) in enumerate(model.design.limits):
        if trait in thresholds:
            variances = model.residual.covariances[kinds.residual_class, trait, trait]
            variances = variances / kinds.scales[:, trait * model.design.scaled] ** 2
            scale = np.sqrt(variances / weight if len(weight) else variances)
            scored, fitted = (
                partition[_LIMITED].codes[:, k] >= 0,
                at.fitted[:, k] * deviations[trait],
            )
            below = [ndtr((limit - fitted) / scale)[scored].sum() for limit in thresholds[trait]]
            found[trait] = np.diff([0.0, *below, scored.sum()])
    return found


def _prepare(partition: Partition) -> None:
    """Makes each record a kind of its own."""
    model, observations = partition.model, partition.observations
    chunk, precisions, kind = (
        observations.chunk,
        observations.precisions,
        observations.chunk.records.kind,
    )
    columns = partition.columns([limit.column for limit in model.design.limits])
    partition[_LIMITED] = Limited.of(
        chunk, model, columns, values_of(model.design, partition.columns)
    )
    records = chunk.records._replace(kind=np.arange(len(kind), dtype=kind.dtype))
    partition.observations = replace(
        observations,
        chunk=replace(chunk, records=records, kinds=chunk.kinds.at(kind)),
        precisions=precisions._replace(row=precisions.row[kind], gaps=precisions.gaps[kind]),
    )


def _to_traits(partition: Partition) -> Floats:
    """From canonical rows to units of the residual SD."""
    residual = partition.model.residual
    return residual.back.T / residual.deviations


def _without_thresholds(partition: Partition, solutions: Local) -> Floats:
    """The records' fitted values, but for the absorbed levels."""
    chunk, slots = partition.chunk, partition.model.design.slots
    covariates = chunk.records.covariates
    last = chunk.slots[len(chunk.slots) - covariates.shape[1] :]
    kept = [not isinstance(slots[slot].covariate, Bound) for slot in last]
    records = chunk.records._replace(covariates=covariates * kept)
    return fitted_values(chunk.widths, records, solutions) @ _to_traits(partition)


def _take_at(partition: Partition, solutions: Local, others: Floats, absorbed: Floats) -> None:
    model, chunk, precisions = partition.model, partition.chunk, partition.observations.precisions
    levels = np.repeat(absorbed @ _to_traits(partition), np.diff(chunk.records.bounds), axis=0)
    working = partition[_LIMITED].working(chunk, model, fitted := others + levels, solutions)
    chunk = replace(chunk, records=chunk.records._replace(covariates=working.covariates))
    precisions = precisions._replace(hidden=working.hidden)
    at = Linearisation(fitted[:, precisions.limited], absorbed, working.added, working.widths)
    partition.observations = Observations(
        chunk, precisions, absorption_of(chunk, precisions, model), at
    )
    partition[VALUES] = working.values @ (model.residual.transform * model.residual.deviations).T
