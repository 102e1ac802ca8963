"""The markers' effects, and what the report shows of the genotypes."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.io.model.file import MARKER_COLUMNS, MARKER_DETAILS, WEIGHT_COLUMN
from canonblup.job.job import Job
from canonblup.job.tasks import Tasks
from canonblup.solvers.genomic.dense import products
from canonblup.solvers.genomic.tiles import Streamed
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.genotypes import Genotypes
from canonblup.stages.prepare.system import System
from canonblup.stages.publish.animals import AnimalValues
from canonblup.stages.solve.solutions import Solutions

_ANIMALS, _PAIRS = 120, 1200  # whose relationships are drawn
_WINDOWS, _MOST_TRAITS = 400, 12


class MarkerEffects(NamedTuple):
    """W g of a sample is the `constant` plus the effects times its calls, less their means."""

    per_copy: Floats  # markers x genetic columns
    constant: Floats


def marker_effects(
    genotypes: Genotypes, system: System, solved: Solutions, values: AnimalValues
) -> MarkerEffects:
    coding, inherited = genotypes.step.coding, system.model.inherited
    effects, constant = solved.blocks[system.markers], np.zeros(inherited)
    if term := genotypes.step.rank_one:
        # The solutions are W' inv(G*) u only if the negative constant is left out of G*.
        along = term.samples @ values.coordinates.take(genotypes.step.core.genotyped)[:, :inherited]
        effects, constant = effects + np.outer(term.markers, along), -term.factor * along
    loading = values.scale.loading[:, :inherited]
    per_copy = effects[:-1] @ loading.T * coding.per_copy[:, None] + 0.0
    return MarkerEffects(per_copy, loading @ (constant + coding.offsets @ effects))


def marker_table(
    genotypes: Genotypes, system: System, solved: Solutions, values: AnimalValues
) -> pl.DataFrame:
    """An effect is that of one more copy of the counted allele."""
    effects = marker_effects(genotypes, system, solved, values).per_copy
    table = genotypes.markers.rename({"counted": "allele", "other": "other_allele"})
    details = table.select(*MARKER_DETAILS)
    if (weights := genotypes.passed.weights) is not None:
        details = details.with_columns(pl.Series(WEIGHT_COLUMN, weights))
    columns = dict(zip(values.scale.columns, effects.T, strict=True))
    return table.select(*MARKER_COLUMNS).with_columns(**columns).hstack(details)


def chip_column(data: Data) -> dict[str, Any]:
    """With imputation: by row of the pedigree, and null for an animal that is not genotyped."""
    if not data.genotypes or (chip_of := data.genotypes.passed.chip_of) is None:
        return {}
    chips = np.full(len(data.animals.code), -1, np.int16)
    chips[data.genotypes.passed.rows] = chip_of
    names = [chip["chip"] for chip in data.genotypes.facts["chips"]]
    return {"chip": pa.DictionaryArray.from_arrays(pa.array(chips, mask=chips < 0), names)}


def genotype_facts(data: Data, values: AnimalValues | None = None) -> dict[str, Any]:
    """Keys of the summary. The genotyped animals' mean is what `predict` adds to its sums."""
    facts: dict[str, Any] = {}
    if (matrix := data.groups.relationships) is not None:
        facts["metafounders"] = {"groups": data.animals.groups, "relationships": matrix.tolist()}
    if genotypes := data.genotypes:
        facts["genotypes"] = dict(genotypes.facts)
        if values:
            means = values.genetic(genotypes.step.core.genotyped).mean(axis=1)
            facts["genotypes"]["means"] = dict(
                zip(values.scale.columns, means.tolist(), strict=True)
            )
    return facts


def genotype_overview(job: Job, data: Data, markers: pl.DataFrame | None) -> dict[str, Any]:
    if not (genotypes := data.genotypes):
        return {}
    found = genotypes.passed.overview | {
        "relationships": _relationships(job.tasks, data, genotypes)
    }
    if markers is not None:
        found["effects"] = _along_the_genome(markers, job.model.genetic_outputs[:_MOST_TRAITS])
    return {"genotypes": found}


def _relationships(tasks: Tasks, data: Data, genotypes: Genotypes) -> dict[str, Any]:
    """Tuned genomic against pedigree ones, within a sample and its genotyped parents."""
    core, random = genotypes.step.core, np.random.default_rng(0)
    count, pedigree = len(core.typed), core.pedigree
    sample = np.full(len(pedigree) + 1, -1)
    sample[core.typed] = np.arange(count)
    some = random.permutation(count)[: _ANIMALS // 2]
    parents = sample[
        np.concatenate([pedigree.sire[core.typed[some]], pedigree.dam[core.typed[some]]])
    ]
    some = np.unique(np.append(some, parents[parents >= 0][: _ANIMALS // 2]))
    a, b = (genotypes.facts["tuning"] or {"a": 0.0, "b": 1.0}).values()
    tiles = Streamed(genotypes.tiles, tasks, kept=False)
    genomic = a + b * products(tiles, genotypes.untuned, some, count)
    expected = np.hstack(
        [
            core.relationships(
                np.equal.outer(np.arange(count), piece) * 1.0, data.groups.covariance()
            )[some]
            for piece in np.array_split(some, len(some) // 8 + 1)
        ]
    )
    i, j = np.triu_indices(len(some), 1)
    closest = np.argsort(-expected[i, j], kind="stable")
    shown = np.append(
        closest[: _PAIRS // 4], random.permutation(closest[_PAIRS // 4 :])[: 3 * _PAIRS // 4]
    )

    def points(rows: Any, columns: Any) -> dict[str, list[float]]:
        return {
            "pedigree": expected[rows, columns].round(4).tolist(),
            "genomic": genomic[rows, columns].round(4).tolist(),
        }

    return {
        "animals": len(some),
        "own": points(*np.diag_indices(len(some))),
        "between": points(i[shown], j[shown]),
    }


def _along_the_genome(markers: pl.DataFrame, outputs: list[str]) -> dict[str, Any]:
    """In windows of markers: the effect that is furthest from 0, and the window's chromosome."""
    chromosome = pl.col("chromosome")
    used = markers.filter("used").sort(
        chromosome.cast(pl.Int64, strict=False),
        chromosome,
        "position",
        nulls_last=True,
        maintain_order=True,
    )
    size = -(-used.height // _WINDOWS)
    largest = [pl.col(name).get(pl.col(name).abs().arg_max()) for name in outputs]
    windows = used.group_by(pl.int_range(pl.len()).alias("used") // size, maintain_order=True).agg(
        chromosome.first(), *largest
    )
    return {
        "markers_in_window": size,
        "chromosomes": windows["chromosome"].str.head(20).to_list(),
        "largest": {name: windows[name].to_list() for name in outputs},
    }
