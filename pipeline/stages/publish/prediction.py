"""What a run publishes for `predict`, beside the markers' effects.

An animal's *polygenic* part is what its value would hold beside its markers' sum, if it were
genotyped. For a genotyped animal that is r, in the symbols of `single_step`. Any other has N r from
its genotyped relatives, and a share of u - N u, which its other relatives and its records add.
That share is what the markers' estimated effects do not explain: the next run will pass it on to a
genotyped calf, partly as a polygenic value and partly by moving the effects.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from canonblup.io.genotypes.published import CALLS, POLYGENIC
from canonblup.io.location import Location
from canonblup.io.store.manifest import File
from canonblup.job.job import Job
from canonblup.solvers.genomic.core import Core
from canonblup.solvers.genomic.products import IN_WORD
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.pedigree.genes import inherit
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.genotypes import Genotypes
from canonblup.stages.prepare.quality import Panel, streamed
from canonblup.stages.prepare.system import System
from canonblup.stages.publish.animals import AnimalValues, Scale
from canonblup.stages.publish.markers import MarkerEffects, marker_effects
from canonblup.stages.sample_reliability import Gains
from canonblup.stages.solve.solutions import Solutions

_ROWS = 250_000  # of a row group


def for_prediction(
    job: Job,
    data: Data,
    system: System,
    solutions: Solutions,
    values: AnimalValues,
    listing: File,
    gains: Gains | None,
) -> tuple[list[File], dict[str, Any]]:
    """The tables, and the summary's key. `listing` is the table of breeding values."""
    if not ((genotypes := data.genotypes) and (spec := job.model.spec.genotypes)):
        return [], {}
    effects, passed, scale = (
        marker_effects(genotypes, system, solutions, values),
        genotypes.passed,
        values.scale,
    )
    columns, of_groups = _polygenic(job, data, genotypes, effects, values, listing)
    shown = data.animals.shown
    columns |= {name: of[shown] for name, of in gains.by_pedigree.items()} if gains else {}
    files = [
        job.store.write(POLYGENIC, _with_relatives(data, passed.rows, columns)),
        job.store.write(CALLS, _by_words(passed.panel)),
        *filter(None, [passed.reference]),
    ]
    pedigree, samples = job.model.spec.pedigree, job.sources.get("samples")
    constant = effects.constant - scale.pinned - scale.base
    facts = {
        "constant": dict(zip(scale.columns, constant.tolist(), strict=True)),
        "groups": dict(zip(data.animals.groups, of_groups.tolist(), strict=True)),
        "information": gains.information if gains else {},
        "inbreeding": gains.inbreeding if gains else 0.0,
        "drop_conflicts": spec.drop_conflicts,
        "pedigree": (
            pedigree.model_dump(exclude_unset=True, exclude={"version", "group_relationships"})
            if "pedigree" in job.model.tables
            else None
        ),
        "samples": [str(of) for of in samples.items if isinstance(of, Location)] if samples else [],
    }
    return files, {"prediction": facts}


def _polygenic(
    job: Job,
    data: Data,
    genotypes: Genotypes,
    effects: MarkerEffects,
    values: AnimalValues,
    listing: File,
) -> tuple[dict[str, Any], Floats]:
    """By column for the animals that are shown, and as groups x columns. Neither is on a base."""
    core, scale, animals = genotypes.step.core, values.scale, data.animals
    origin, groups, shown = scale.pinned + scale.base, len(animals.groups), animals.shown
    own = values.genetic(core.genotyped).T + origin
    means = 2 * genotypes.markers["frequency"].fill_null(0.0).to_numpy()
    centred = np.pad(np.arange(3) - means[:, None], [(0, 0), (0, 1)])
    sums = streamed(job, genotypes.tiles).calls(len(own), centred).times(effects.per_copy)
    sums = np.asarray(sums, np.float64)
    share = max(_unexplained(core, sums, scale), genotypes.step.polygenic)
    extended = core.extend(own - sums - effects.constant - share * own)
    heirs = np.ones(len(animals.code), np.bool_)
    heirs[core.rows] = False
    columns = {}
    for k, name in enumerate(scale.columns):
        part = np.zeros((len(heirs), 1))
        part[core.rows, 0] = extended[:, k]
        inherit(animals.descent, part, heirs)
        whole = job.store.arrays(listing, [name])[name] + origin[k]
        columns[name] = part[shown, 0] + share * whole
    return columns, extended[:groups] + share * (values.genetic(slice(groups)).T + origin)


def _unexplained(core: Core, sums: Floats, scale: Scale) -> float:
    """The share of the Mendelian variance that the markers' `sums` leave open. It is one for all
    columns, so that the sums of a curve still follow from its coefficients."""
    variances = np.sum(scale.loading**2, axis=1)
    explained = np.mean(sums * core.inverse(sums), axis=0)[variances > 0]
    return float(1 - np.mean(explained / variances[variances > 0]))


def _with_relatives(data: Data, genotyped: Ints, columns: dict[str, Any]) -> Iterator[Any]:
    """In the order of the breeding values. `:sire` and `:dam` are rows of that table, and `:sample`
    a place among the calls for parentage; no trait's name is like theirs. -1 stands for none."""
    animals, shown = data.animals, data.animals.shown
    place, sample = np.full((2, len(animals.code) + 1), -1, np.int32)
    place[shown], sample[genotyped] = np.arange(len(shown)), np.arange(len(genotyped))
    for at in (slice(start, start + _ROWS) for start in range(0, len(shown), _ROWS)):
        rows = shown[at]
        links = {":sire": place[animals.sire[rows]], ":dam": place[animals.dam[rows]]}
        yield links | {":sample": sample[rows]} | {name: of[at] for name, of in columns.items()}


def _by_words(panel: Panel) -> Iterator[Any]:
    """A row for each word: its 16 rows of the table of markers, and that word of every sample."""
    kinds = pa.schema({"markers": pa.list_(pa.int64()), "calls": pa.large_binary()})
    yield kinds.empty_table()
    for k, words in enumerate(panel.calls.T):
        markers = panel.markers[IN_WORD * k : IN_WORD * (k + 1)]
        yield pa.table([[markers], [words.astype("<u4").tobytes()]], schema=kinds)
