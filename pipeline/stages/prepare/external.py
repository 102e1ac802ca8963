"""Adds external proofs to the records, as a chunk of their own.

Each proof of a trait is one record. It has no effect but its animal's and its source's mean.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from canonblup.engine.reading import ChunkFile
from canonblup.io.model.components import components
from canonblup.io.model.file import SOURCE_EFFECT, Effect
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.covariates import EXTERNAL
from canonblup.solvers.passes.chunk import Extent
from canonblup.solvers.pedigree.genes import mark_ancestors
from canonblup.solvers.proofs.external import Proven, as_records
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.ingest.external import Exchange, ProofTable, read_external
from canonblup.stages.prepare.census import Census
from canonblup.stages.prepare.chunks import ROLE
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.curves import column_weights
from canonblup.stages.prepare.data import Data

_APART = 1e-3  # keeps genetic correlations of 1 from making the proofs' equations singular
_MATRICES = 16  # that the weights need for each animal


def with_external(job: Job, data: Data, given: Covariances) -> Data:
    model, t = job.model, len(job.model.traits)
    if not model.spec.external:
        return data
    with job.stage("external"):
        exchanges = read_external(job, data.books[ANIMAL_BOOK], data.row_of, data.groups.count)
        places, means = components(model)[0].places(t), column_weights(model, data.curves)[:t]
        genetic = means @ given.genetic[np.ix_(places, places)] @ means.T
        found = [_records(job, data, genetic, exchange) for exchange in exchanges]
        rows, trait, values, precisions = map(np.concatenate, zip(*found, strict=True))
        source = np.repeat(np.arange(len(found), dtype=np.int32), [len(of[0]) for of in found])
        columns = _as_columns(job, data, data.animals.code[rows], trait, values)
        classes = data.classes(columns) if data.classes else 0
        columns |= {EXTERNAL: source, "weight": precisions * given.residuals[classes, trait, trait]}
        census = _counted(data.census, columns, len(found))
        for j in (j for j in range(t) if j not in trait and not census.moments[f"y{j}"].count):
            job.warn(
                f"{model.traits[j]!r} has neither an observation nor a proof; its values rest on "
                "the other traits alone."
            )
        extent = Extent(len(rows), False, data.census.records, is_external=True)
        chunk = ChunkFile(job.store.locate(job.store.write(ROLE, [columns])), extent)
    effect = Effect(SOURCE_EFFECT, (), tuple(np.unique(trait).tolist()))
    chunks = [*data.chunks, *[chunk] * bool(len(rows))]
    return replace(data, census=census, chunks=chunks, sources=effect if len(rows) else None)


def _records(
    job: Job, data: Data, genetic: Floats, exchange: Exchange
) -> tuple[Ints, Ints, Floats, Floats]:
    """For each record: its animal's row, its trait, its value and its precision."""
    received, variances = exchange.received, np.diag(genetic)
    traits = np.flatnonzero(np.isfinite(received.values).any(axis=0) & (variances > 0))
    deviations, kept = np.sqrt(variances[traits]), np.zeros(len(data.pedigree), np.bool_)
    kept[: data.groups.count] = kept[received.rows] = True
    mark_ancestors(data.pedigree, kept)
    pedigree, place = data.pedigree.subset(kept)
    needed = 8 * _MATRICES * len(pedigree) * len(traits) ** 2
    job.budget.require(needed, f"External proofs of {len(received.rows):,} animals")

    def spread(table: ProofTable) -> Proven:
        proven = Proven(*np.full((2, len(pedigree) + 1, len(traits)), np.nan))
        values, reliabilities = table.values[:, traits], table.reliabilities[:, traits]
        informative = np.isfinite(values) & (reliabilities > 0)
        proven.values[place[table.rows]] = np.where(informative, values / deviations, np.nan)
        proven.reliabilities[place[table.rows]] = np.where(informative, reliabilities, np.nan)
        return Proven(proven.values[:-1], proven.reliabilities[:-1])

    correlations = genetic[np.ix_(traits, traits)] / np.outer(deviations, deviations)
    if np.linalg.eigvalsh(correlations).min(initial=1.0) < _APART:
        correlations = (1 - _APART) * correlations + _APART * np.eye(len(traits))
    sent = spread(exchange.sent) if exchange.sent else None
    values, weights = as_records(pedigree, correlations, spread(received), sent)
    at, k = np.nonzero(weights)
    precisions = weights[at, k] / deviations[k] ** 2
    return np.flatnonzero(kept)[at], traits[k], values[at, k] * deviations[k], precisions


def _as_columns(job: Job, data: Data, animals: Ints, trait: Ints, values: Floats) -> dict[str, Any]:
    """Those of any chunk. A column that means nothing here is given a harmless value."""
    example, columns = job.store.arrays(next(p.file for p in data.parts if p.file.rows)), {}
    for name, column in example.items():
        is_code = column.dtype.kind == "i" and name != data.columns.residual
        harmless = -1 if is_code else 1.0 if name[0] == "s" else np.nan_to_num(column[0])
        columns[name] = np.full(len(animals), harmless, column.dtype)
    columns |= {f"y{j}": np.where(trait == j, values, np.nan) for j in range(len(job.model.traits))}
    del columns["row"]
    return columns | {"animal": animals, "pattern": 1 << trait.astype(np.int64)}


def _counted(census: Census, columns: dict[str, Any], sources: int) -> Census:
    """The proofs count for their sources alone, and are no records of the animals."""
    counts, seen = np.bincount(columns[EXTERNAL], minlength=sources), np.zeros(sources, np.int64)
    np.bitwise_or.at(seen, columns[EXTERNAL], columns["pattern"])
    return replace(
        census, counts=census.counts | {EXTERNAL: counts}, seen=census.seen | {EXTERNAL: seen}
    )
