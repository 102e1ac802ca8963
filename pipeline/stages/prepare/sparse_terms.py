"""Reads all chunks for the methods that form the equations as a sparse matrix."""

from dataclasses import replace

from canonblup.io.model.file import ModelFile
from canonblup.io.store.parquet import read_arrays
from canonblup.job.job import Job
from canonblup.job.memory import sparse_assembly_bytes
from canonblup.solvers.genomic.dense import correction, dense_bytes
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.passes.chunk import column_names
from canonblup.solvers.sparse.assembly import assemble
from canonblup.solvers.sparse.terms import Incidence, Levels, Records
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.quality import streamed
from canonblup.stages.prepare.system import System, build_system


def assembly_bytes(model: ModelFile, data: Data) -> int:
    """For forming and ordering the equations, before their factor is known."""
    genotyped = len(data.genotypes.step.core.typed) if data.genotypes else 0
    return sparse_assembly_bytes(model, len(data.animals), data.census.records) + dense_bytes(
        genotyped
    )


def read_terms(
    job: Job, data: Data, given: Covariances, added: Floats | None = None
) -> tuple[System, tuple[Records, list[Levels], list[Incidence]]]:
    """The model with an equation for every animal and level, and what `SparseEquations` takes.

    `given` must have no copies of records. `added` is that of `Records`, chunk by chunk.
    """
    options = replace(job.options, reduced=False, trait_models="constraints")
    system = build_system(job.model, options, replace(data, absorbed=None), given, solves=0)
    names = column_names(system.model.design, values=True)
    chunks = (read_arrays(chunk.location, names) for chunk in data.chunks)
    records, blocks, terms = assemble(system.model, chunks)
    if data.genotypes:
        animals, tiles = blocks[ANIMALS], streamed(job, data.genotypes.tiles)
        further, log_determinant = correction(data.genotypes.step, tiles, animals.count)
        blocks[ANIMALS] = replace(
            animals,
            precision=animals.precision + further,
            log_determinant=animals.log_determinant + log_determinant,
        )
    return system, (replace(records, added=added), blocks, terms)
