"""The details stage: each breeding value's parts, and the sires' figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from canonblup.io.store.manifest import File
from canonblup.io.store.store import Files
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.passes.equations import Eliminated
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.proofs.deregression import deregressed
from canonblup.solvers.proofs.details import OfTrunk, find_details
from canonblup.solvers.proofs.split import FIGURES, PARTS
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.partition import Partitioned
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.proofs import describe_proofs, heritabilities
from canonblup.stages.prepare.system import System
from canonblup.stages.publish.animals import Coordinates, Scale
from canonblup.stages.routing import Routed
from canonblup.stages.solve.saved import CODES, Saved
from canonblup.stages.solve.solutions import Solutions, as_table

_ROLE = "figures"
_LEAST_ODDS = 1e-9


@dataclass(frozen=True)
class Deregression:
    pedigree: Pedigree  # of the sires and their ancestors
    rows: Ints  # the sires'
    odds: Floats  # sires x outputs: R / (1 - R) by their own data alone, or NaN without any

    def __call__(self, proofs: Floats) -> Floats:
        """Of sires x outputs."""
        every = np.full((2, len(self.pedigree), proofs.shape[1]), np.nan)
        every[:, self.rows] = proofs, self.odds
        return deregressed(self.pedigree, every[0], every[1])[self.rows]


@dataclass(frozen=True)
class Details:
    figures: Solutions  # in place of each animal's coordinates, its FIGURES x outputs
    origin: Floats  # the coordinates that the parts are measured from
    sires: Ints  # rows of the pedigree, in the order of the output
    of_sires: dict[str, Floats]  # by column of the table: sires x outputs, with NaN for no data
    deregression: Deregression
    of_offspring: Floats  # their share of its odds
    heritabilities: dict[str, float]  # by output; an effective daughter has one record of it


def work_out_details(
    job: Job, data: Data, system: System, parts: Partitioned, saved: Saved
) -> Details:
    """After the solve that wrote the `saved` solutions."""
    equations, model = parts.equations, job.model
    proofs, sample = describe_proofs(job, data, system)
    files = job.store.files if saved.sites_write else None

    def work() -> tuple[OfTrunk, list[File], Floats]:
        x, trunk, stored = saved.load(), equations.partitions.trunk, list[File]()
        origin, loading = (
            np.zeros(system.model.inherited),
            system.values[:, : system.model.inherited],
        )
        if (weights := system.origin(model, data)) is not None:
            groups = trunk.model.part(trunk[equations.express(x)], ANIMALS)[: data.groups.count]
            pinned = np.sum(weights @ groups * system.values, axis=1)
            origin = np.linalg.lstsq(loading, pinned)[0]

        def receive(_: int, own: Any) -> None:
            stored.append(own if isinstance(own, File) else job.store.write(_ROLE, [own]))

        found = find_details(equations, proofs, x, origin, partial(_write, files), receive)
        equations.drop(x)
        return found, stored, origin

    found, stored, origin = parts.attempt(work)
    rows, shown = equations.layout.trunk_rows, data.animals.shown
    flat = found.figures.reshape(len(rows), len(FIGURES) * len(model.outputs))
    figures = Solutions([flat], Eliminated(), rows, stored)
    is_sire = np.full(len(data.pedigree) + 1, proofs.sire_model)
    is_sire[data.pedigree.sire] = True
    sires = shown[is_sire[shown]]
    of_one, ratios = heritabilities(proofs, sample)

    at, odds = np.searchsorted(rows, sires), (found.of_offspring + found.of_records)
    deregression = Deregression(
        equations.layout.trunk.pedigree, at, np.where(odds > _LEAST_ODDS, odds, np.nan)[at]
    )
    genetic = np.square(proofs.outputs @ proofs.loading).sum(axis=1)
    residual = np.diag(system.model.residual.covariance)[[of.trait for of in model.outputs]]
    of_sires = {
        "offspring": found.offspring[at],
        "contemporary_groups": found.groups[at],
        "edc": found.of_offspring[at] * ratios,
        "dyd": found.yield_deviation[at],
        "deregressed": deregression(found.figures[at, : len(PARTS)].sum(axis=1)),
        "weight": deregression.odds * residual / np.where(genetic > 0, genetic, np.nan),
    }
    by_output = dict(zip(model.genetic_outputs, of_one.tolist(), strict=True))
    return Details(
        figures, origin, sires, of_sires, deregression, found.of_offspring[at], by_output
    )


def _write(files: Files | None, partition: Partition, figures: Floats) -> Any:
    table = as_table(partition[CODES], figures)
    return files.write(_ROLE, [table]) if files else table


def detail_tables(job: Job, data: Data, details: Details, scale: Scale) -> Iterator[Any]:
    """In the order of the breeding values, with a row for each animal and output."""
    outputs, n = job.model.genetic_outputs, len(details.origin)
    base = scale.loading[:, :n] @ details.origin - scale.pinned - scale.base
    slices = Coordinates(job.tasks, job.store.files, data, details.figures).labelled(
        data.animals.shown
    )
    task = partial(_table, outputs, base[: len(outputs)] + 0.0)
    yield from job.tasks.map("list-details", task, slices, ahead=4)


def _table(outputs: list[str], base: Floats, piece: tuple[Routed, Routed]) -> Any:
    # An animal's outputs are copied as one item, which is far quicker than one by one.
    figures = piece[0].numbers(len(FIGURES) * len(outputs)).view(f"V{8 * len(outputs)}")
    found = {name: figures[:, k].copy().view(float) for k, name in enumerate(FIGURES)}
    parts = {name: found[name] for name in PARTS} | {"base": np.tile(base, len(figures))}
    return pa.table(
        _keys(piece[1].text(), outputs)
        | {"value": sum(parts.values())}
        | parts
        | {"deviation": _nullable(found["deviation"]), "records": found["records"].astype(np.int64)}
    )


def sire_table(data: Data, details: Details, outputs: list[str]) -> Any:
    labels = data.books[ANIMAL_BOOK].take(data.animals.code[details.sires]).to_arrow()
    columns = {name: _nullable(of.ravel()) for name, of in details.of_sires.items()}
    for name in ("offspring", "contemporary_groups"):
        columns[name] = columns[name].cast(pa.int64())
    return pa.table(_keys(labels, outputs) | columns)


def _keys(labels: Any, outputs: list[str]) -> dict[str, Any]:
    animal, output = np.divmod(np.arange(len(labels) * len(outputs), dtype=np.int32), len(outputs))
    return {
        "animal": labels.cast(pa.string()).take(animal),
        "trait": pa.array(outputs, pa.string()).take(output),
    }


def _nullable(values: Floats) -> Any:
    return pa.array(values, mask=np.isnan(values))
