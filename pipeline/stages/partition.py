"""The partition stage: divides the equations, and places them on threads or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from canonblup.engine.large_arrays import hold
from canonblup.engine.local import LocalSites
from canonblup.engine.reading import Bundle, bundled
from canonblup.engine.site import Plan
from canonblup.io.errors import InputError, NotConvergedError
from canonblup.io.model.file import ModelFile
from canonblup.job.demand import require_memory
from canonblup.job.job import Job, log
from canonblup.job.memory import animal_bytes, information_bytes, record_bytes, release_freed
from canonblup.job.options import MAX_PASSES
from canonblup.solvers.genomic.deflation import SLAB, sketch_rank
from canonblup.solvers.genomic.single_step import SingleStep
from canonblup.solvers.iteration.coarse import Times, timed_terms
from canonblup.solvers.iteration.driver import Settings
from canonblup.solvers.iteration.newton import solve_model, start_solver
from canonblup.solvers.iteration.rounds import Spectrum
from canonblup.solvers.kernels.compiled import Floats, Ints, Singles
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.effects import ANIMALS, Design
from canonblup.solvers.partitions.layout import lay_out
from canonblup.solvers.partitions.partitions import MOST_LOSSES, PartitionsLostError
from canonblup.solvers.passes.chunk import Footprint, code_columns, find_footprint
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.quantities import Vector
from canonblup.solvers.pedigree.genes import times
from canonblup.stages.prepare.birth_years import birth_years
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System

if TYPE_CHECKING:
    from canonblup.engine.cluster import ClusterSites

Outcome = TypeVar("Outcome")

_ANIMALS_PER_RECORD = 3  # a partition's animals, as a multiple of a chunk's rows
_MOST_PARTITIONS = 1024  # for the animals' sake


def join_cluster(job: Job) -> None:
    """Refuses a cluster that cannot do the work, before any time goes on ingest."""
    if job.options.scheduler is None:
        return
    from canonblup.engine.cluster import open_cluster

    with job.stage("connect"):
        # A new name, which a worker cannot find in a copy of the store.
        probe = job.store.locate(job.store.write("probe", [{"probe": [0]}]))
        job.resources.callback(probe.remove)
        job.cluster = job.resources.enter_context(
            open_cluster(job.options.scheduler, job.options.wait, probe)
        )


@dataclass
class Partitioned:
    equations: Equations
    times: Times
    sites: "LocalSites | ClusterSites"
    placed: bool = False
    at_mode: bool = False  # whether records with limits have their curvature at the solutions

    def gather(self, x: Vector) -> Floats:
        self.equations.partitions.flush()
        self.sites.rest()
        return self.equations.whole(x)

    def attempt(self, work: Callable[[], Outcome], solving: bool = False) -> Outcome:
        """If a worker is lost, places the partitions anew and repeats the work. Unless that is
        `solving` them, equations with limits are those at the mode."""
        equations, first = self.equations, self.equations.passes
        furthest, losses = first, 0
        while losses < MOST_LOSSES:
            try:
                if not self.placed:
                    equations.settle()
                    release_freed()
                    self.placed, self.at_mode = True, False
                if equations.model.design.limits and not (solving or self.at_mode):
                    self._find_mode()
                outcome, self.at_mode = work(), True
                return outcome
            except PartitionsLostError:
                losses = 1 if equations.passes > furthest else losses + 1
                furthest = max(furthest, equations.passes)
                equations.passes, self.placed = first, False
                log.info("Building the partitions again on the workers that are left")
        raise InputError(
            f"Workers were lost {losses} times in a row, and the run got no further. See their "
            "logs; if they ran out of memory, give them more, or lower --chunk-rows."
        )

    def _find_mode(self) -> None:
        solver, x = (
            start_solver(self.equations, Settings(), self.times, None),
            self.equations.vector(),
        )
        if failure := solve_model(solver, x, MAX_PASSES, Spectrum(), lambda _: None).failure:
            raise NotConvergedError(f"Did not converge: {failure}. Nothing was published.")
        self.equations.drop(x)


@contextmanager
def partitioned(job: Job, data: Data, system: System, vectors: int = 0) -> Iterator[Partitioned]:
    """`vectors` are kept beside those of an ordinary solve."""
    model, chunks, threads = system.model, bundled(data.chunks), job.threads
    with threadpool_limits(1):  # our own threads already fill the cores
        footprints, when = _survey_chunks(job, data, system, chunks)
        most = max(_ANIMALS_PER_RECORD * data.chunk_rows, len(model.pedigree) // _MOST_PARTITIONS)
        release_freed()
        all_sires = job.model.spec.genetic.sire_model
        layout = lay_out(model, footprints, most, threads, partial(hold, job), all_sires)
        trunk = len(layout.trunk_rows)
        log.info("%d partition(s), and a trunk of %s rows", len(layout), f"{trunk:,}")
        others = sum(block.levels for block in model.blocks[1:])
        step = data.genotypes.step if data.genotypes else None
        room = require_memory(
            job,
            len(data.animals),
            others,
            model.records,
            trunk=trunk,
            more=genomic_bytes(step) + 8 * vectors * layout.trunk.size,
        )
        rows = np.array([len(own) for own in layout.rows])
        held = animal_bytes(job.model, job.options)
        held += information_bytes(model.blocks[ANIMALS].width, bool(step))
        working = held, record_bytes(job.model, job.options)
        tiles = np.array([t.nbytes for t in data.genotypes.tiles] if data.genotypes else [], int)
        counts, rows = np.pad(layout.counts, (0, len(tiles))), np.pad(rows, (0, len(tiles)))
        plan = Plan(chunks, counts, rows, trunk, model.design, *working, tiles)
        release_freed()
        sites: LocalSites | ClusterSites
        if job.cluster:
            from canonblup.engine import cluster

            sites = cluster.ClusterSites(job.cluster, plan)
        else:
            # The solutions' own memory is free between the times that they are gathered.
            spare = 8 * model.size * (job.gathers and job.options.reliability != "approximate")
            sites = LocalSites(plan, threads.count, room, spare, job.store.root)
        with closing(sites):
            extents = [chunk.extent for chunk in chunks]
            yield Partitioned(Equations(layout, extents, sites, threads), when, sites)


def genomic_bytes(step: SingleStep | None) -> int:
    """What the driver needs for the core's factor, and for the sketch of the markers' equations."""
    if not step:
        return 0
    samples = len(step.core.typed)
    sketch = 12 * step.columns * sketch_rank(samples, step.columns) + 1024 * samples
    # Each tile of a wave is given, and gives back, a slab of the sketch.
    rows = sorted(len(tile.place.samples) + len(tile.place.markers) for tile in step.tiles)
    sketch += 4 * SLAB * (sum(rows[-32:]) + 2 * step.columns)
    return step.core.nbytes + sketch + 256 * len(step.core.rows)


def _survey_chunks(
    job: Job, data: Data, system: System, chunks: list[Bundle]
) -> tuple[list[Footprint], Times]:
    """Each chunk's footprint, and when the levels were: an effect's at the mean of its animals."""
    model, design = system.model, system.model.design
    time = hold(job, times(system.pedigree, _born(job.model, data)))
    terms = timed_terms(model)
    columns = [design.slots[term.slot].column or "" for term in terms]
    (by_code,) = job.tasks.keep(time[data.row_of if terms else []])
    task = partial(_survey_chunk, design, columns, by_code)
    release_freed()
    footprints = []
    totals = [np.zeros((2, model.blocks[term.block].levels + 1)) for term in terms]
    for footprint, sums in job.tasks.in_groups(
        "footprints", task, chunks, [chunk.extent.rows for chunk in chunks]
    ):
        footprints.append(footprint)
        for term, total, (codes, of_chunk) in zip(terms, totals, sums, strict=True):
            assert term.rows is not None
            total[:, term.rows[codes]] += of_chunk
    job.scratch.clear()
    when = {ANIMALS: time if system.kept is None else time[system.kept]}
    for term, total in zip(terms, totals, strict=True):
        when[term.block] = (total[0, :-1] / total[1, :-1]).astype(np.float32)
    return footprints, when


def _survey_chunk(
    design: Design, timed: list[str], time: Any, chunk: Bundle
) -> tuple[Footprint, list[tuple[Ints, Floats]]]:
    """For each `timed` column: its codes, with their animals' `time` summed, and their records."""
    columns, sums = chunk.read(code_columns(design)), []
    for name in timed:
        codes, local = number(np.array(columns[name]), 1)
        total = np.bincount(local, np.asarray(time)[columns["animal"]])
        sums.append((codes, np.array([total, np.bincount(local)], float)[:, 1:]))
    return find_footprint(design, columns, chunk.extent), sums


def _born(model: ModelFile, data: Data) -> Singles:
    years, place = birth_years(data, model.spec.pedigree.date_format)
    return np.array([*years, np.nan], np.float32)[place(slice(None))]
