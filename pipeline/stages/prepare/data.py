"""The data of a job, once they are ready for the equations."""

from dataclasses import dataclass

import numpy as np

from canonblup.engine.reading import ChunkFile
from canonblup.io.model.file import Effect, ModelFile
from canonblup.io.store.manifest import Entry
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.solvers.model.covariates import EXTERNAL
from canonblup.solvers.model.curves import Columns, Curve
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.model.residual import Classes
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.stages.ingest.codebook import Codebooks
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.census import Census
from canonblup.stages.prepare.covariates import Regression
from canonblup.stages.prepare.curves import FixedCurve
from canonblup.stages.prepare.extremes import Counts
from canonblup.stages.prepare.genotypes import Genotypes
from canonblup.stages.prepare.pedigree import Animals

_SAMPLE = 100_000


@dataclass(frozen=True)
class Data:
    books: Codebooks
    columns: RecordCleaner  # knows the stored column of each effect, and its codebook
    attributes: dict[str, str]  # the codebook of each of the animals' attributes
    animals: Animals
    groups: Groups
    pedigree: Pedigree  # with the precisions of these groups, and of the model's inbreeding
    genotypes: Genotypes | None
    row_of: Ints  # each animal code's row in `animals`, or -1
    base: Flags | None  # by row
    parts: list[Part]  # of the records
    census: Census
    categories: dict[int, Counts]  # by categorical trait
    regressions: dict[str, list[Regression]]  # by effect
    curves: dict[str, Curve]
    fixed_curves: dict[str, list[FixedCurve]]  # by effect
    classes: Classes | None  # of the residual
    absorbed: Effect | None  # the contemporary groups
    chunk_rows: int
    chunks: list[ChunkFile]
    room: int  # bytes of the budget that the driver leaves free
    heterogeneity: Entry | None = None  # the table of factors, and its figures by trait
    sources: Effect | None = None  # their means, once external proofs are among the records


def count_levels(model: ModelFile, records: RecordCleaner, census: Census) -> dict[str, int]:
    """By effect, leaving out a random one on the animal, which lives in the animals' block."""
    return {
        effect.name: int(census.in_use(records.column(effect), effect).sum()) * effect.terms
        for effect in (*model.fixed, *model.random)
        if records.column(effect) != "animal" or effect in model.fixed
    }


def sample_records(job: Job, data: Data) -> Columns:
    """Some of the records, where a variance differs between them; else no columns."""
    model, share, random = job.model, _SAMPLE / data.census.records, np.random.default_rng(0)
    curves = [data.curves[e.curve] for e in (*model.random, *model.genetic) if e.curve]
    names = [name for curve in curves for name in curve.columns] + [*data.columns.relatives]
    names += [data.classes.column] if data.classes else []
    names += [EXTERNAL] * bool(data.sources)
    if not names:
        return {}
    names += ["animal", "pattern", *filter(None, map(data.columns.column, model.random))]
    names = list(dict.fromkeys(names))
    pieces = []
    for part in data.parts:  # at random, as every tenth row may be every cow's first test day
        chosen = random.random(part.file.rows) < share
        pieces.append({name: of[chosen] for name, of in job.store.arrays(part.file, names).items()})
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
