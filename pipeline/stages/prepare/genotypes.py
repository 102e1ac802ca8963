"""From stored batches to the relationships of a single step, and the groups that it rests on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from canonblup.engine.large_arrays import hold
from canonblup.engine.reading import TileFiles
from canonblup.io.errors import InputError, listed
from canonblup.job.job import Job, log
from canonblup.solvers.genomic.core import Core
from canonblup.solvers.genomic.metafounders import estimate_relationships
from canonblup.solvers.genomic.single_step import (
    LEAST_POLYGENIC,
    Coding,
    ImproperError,
    SingleStep,
    rank_one,
    tuning,
)
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.pedigree.inbreeding import with_metafounders
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.joining import Stored
from canonblup.stages.prepare.frequencies import Centre, centring
from canonblup.stages.prepare.imputed import KIND as IMPUTED
from canonblup.stages.prepare.outsiders import admit_genotyped
from canonblup.stages.prepare.pedigree import Animals
from canonblup.stages.prepare.quality import Control, Controlled, streamed
from canonblup.stages.prepare.tiles import lay_out
from canonblup.stages.prepare.weights import given_weights


@dataclass(frozen=True)
class Genotypes:
    step: SingleStep
    passed: Controlled
    centre: Centre
    untuned: Coding  # of G itself
    facts: dict[str, Any]  # for the summary

    @property
    def tiles(self) -> list[TileFiles]:
        return self.passed.tiles

    @property
    def markers(self) -> pl.DataFrame:
        return self.passed.markers


def control_genotypes(
    job: Job, books: Codebooks, batches: list[Stored], animals: Animals, row_of: Ints
) -> tuple[Animals, Controlled | None]:
    """Adds the genotyped animals that the pedigree lacks to it, and to `row_of`."""
    if not (batches and (spec := job.model.spec.genotypes)):
        job.store.retain("quality", ())
        job.store.retain(IMPUTED, ())
        return animals, None
    matrix, book = lay_out(job, batches), books[ANIMAL_BOOK]
    animals = admit_genotyped(job, book, animals, row_of, matrix.samples)
    passed = Control(job, spec, matrix, book, row_of).run(animals)
    if tables := job.partitions.get("weights"):
        weights, warnings = given_weights(tables, passed.markers)
        job.warn(*warnings)
        passed = replace(passed, weights=weights)
    return animals, passed


def relate(
    job: Job, animals: Animals, passed: Controlled | None
) -> tuple[Animals, Groups, Genotypes | None]:
    """With metafounders, the animals' inbreeding becomes that of their relationships."""
    spec, count = job.model.spec.pedigree, len(animals.groups)
    groups = Groups(count, np.inf if isinstance(spec.group_variance, str) else spec.group_variance)
    if job.model.metafounders and count:
        given = spec.group_relationships
        matrix = (
            _estimated(job, animals, passed)
            if isinstance(given, str) and passed
            else np.array(given)
        )
        groups = Groups(count, 1.0, (matrix + matrix.T) / 2)
        inbred = with_metafounders(animals.descent, matrix, job.tasks)
        animals = replace(animals, inbreeding=hold(job, inbred))
    if not passed:
        return animals, groups, None
    tune = job.model.spec.genotypes and job.model.spec.genotypes.tune
    tuned = not job.model.metafounders if tune is None else bool(tune)
    return (
        animals,
        groups,
        single_step(job, animals, groups, passed, centring(job, passed.markers), tuned),
    )


def _coding(passed: Controlled, frequencies: Floats, weights: Floats | None = None) -> Coding:
    used = passed.markers["used"].to_numpy().astype(float)
    return Coding.of(passed.counts, frequencies, used if weights is None else weights)


def _estimated(job: Job, animals: Animals, passed: Controlled) -> Floats:
    log.info("Estimating the relationships of %d metafounder(s)", len(animals.groups))
    coding = _coding(passed, np.full(passed.markers.height, 0.5))
    calls = streamed(job, passed.tiles).calls(len(passed.rows), coding.values)
    matrix, settled, inseparable = estimate_relationships(
        animals.descent, passed.rows, coding, calls, job.tasks
    )
    if inseparable.any():
        names = [animals.groups[k] for k in np.flatnonzero(inseparable)]
        job.warn(
            f"The genotypes cannot separate the metafounders {listed(names, 20)}: they have hardly "
            "any genotyped descendants, or always the same ones. Their relationships stay near "
            "arbitrary starting values. Merge them with others, or give the matrix."
        )
    if not settled:
        job.warn(
            "The metafounders' relationships were still changing when their estimation stopped. "
            "Some may have few genotyped descendants: merge those, or give the matrix."
        )
    return matrix


def single_step(
    job: Job, animals: Animals, groups: Groups, passed: Controlled, centre: Centre, tuned: bool
) -> Genotypes:
    spec = job.model.spec.genotypes
    assert spec
    core = Core(animals.relationships(True, groups), passed.rows)
    job.budget.require(core.nbytes, f"The ancestors of {len(passed.rows):,} genotyped animals")
    untuned = _coding(passed, centre.frequencies, passed.weights)
    w = max(spec.polygenic, LEAST_POLYGENIC)
    a, b = tuning(core, untuned, passed.counts, animals.inbreeding, groups) if tuned else (0.0, 1.0)
    core.factorise()
    coding, constant, term = (
        untuned.scaled((1 - w) * max(b, 0.0), (1 - w) * max(a, 0.0)),
        (1 - w) * a,
        None,
    )
    if constant < 0:
        calls = streamed(job, passed.tiles).calls(len(passed.rows), coding.values)
        try:
            term = rank_one(core, coding, calls, w, constant)
        except ImproperError:
            raise InputError(
                f"{job.model.name}: genotypes.tune: tuning adds {a:.3g} to G, which then is no "
                'covariance matrix. Set tune = false or frequencies = "observed".'
            ) from None
    facts = passed.facts | {
        "polygenic": spec.polygenic,
        "frequencies": centre.origin,
        "weights": "nonlinear" if spec.nonlinear else None if spec.weights is None else "table",
        "tuning": {"a": a, "b": b} if tuned else None,
    }
    step = SingleStep(core, passed.tiles, coding, w, constant, term)
    return Genotypes(step, passed, centre, untuned, facts)
