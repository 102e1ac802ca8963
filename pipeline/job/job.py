"""What all stages of one command share: the model, the store, the clock and the warnings."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.model.bending import bending_warning
from canonblup.io.model.file import ModelFile
from canonblup.io.results import SUMMARY, result_names
from canonblup.io.sources.partition import Partition
from canonblup.io.sources.table import Source, find_source
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store import manifest
from canonblup.io.store.manifest import File
from canonblup.io.store.store import LOCK, Store, open_store
from canonblup.io.sudden_end import temporary_folder
from canonblup.job.memory import Budget
from canonblup.job.options import Options
from canonblup.job.release import adopt, versions
from canonblup.job.tasks import Tasks

if TYPE_CHECKING:
    from canonblup.io.store.scratch import Scratch
    from canonblup.solvers.kernels.threads import Threads

log = logging.getLogger("canonblup")
log.addHandler(logging.NullHandler())

TABLES = ("pedigree", "records")
_SCRATCH_IN_MEMORY = 200_000_000  # bytes
_RESULTS = (SUMMARY, "breeding_values.")  # names that give away a folder of results


@dataclass
class Job:
    model: ModelFile
    options: Options
    store: Store
    sources: dict[str, Source]  # by table
    resources: ExitStack
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    problems: list[File] = field(default_factory=list)  # stored lists of what was set aside
    chunks: dict[str, int] = field(default_factory=lambda: {"written": 0, "reused": 0})
    # If the job needs a sparse factor: what a refusal calls it, and the remedy.
    factored: tuple[str, str] | None = None
    estimating: bool = False  # whether covariances may be missing
    gathers: bool = True  # whether the driver holds all animals' solutions at once
    factor_bytes: int | None = None  # what that factor was expected to need
    last_stage: str = ""
    cluster: Any = None  # the engine's connection to the workers, once it is made
    read_by_driver: list[str] = field(default_factory=list)  # input that workers cannot read

    @property
    def partitions(self) -> dict[str, list[Partition]]:
        return {table: source.partitions for table, source in self.sources.items()}

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.options.memory)

    @cached_property
    def threads(self) -> "Threads":
        from canonblup.solvers.kernels.compiled import announce_compilation
        from canonblup.solvers.kernels.threads import Threads

        message = "Compiling kernels for this shape of model; later runs reuse them"
        self.resources.enter_context(announce_compilation(lambda: log.info(message)))
        return self.resources.enter_context(Threads(self.options.threads))

    @property
    def tasks(self) -> Tasks:
        able = self.cluster and self.cluster.can_write
        return Tasks(self.threads, self.scratch, self.cluster if able else None)

    @cached_property
    def scratch(self) -> "Scratch":
        from canonblup.io.store.scratch import Scratch

        if self.cluster:
            return Scratch(self.store.root / manifest.DATA)
        room = min(self.budget.usable // 16, _SCRATCH_IN_MEMORY)
        if self.store.root.is_local:
            return Scratch(self.store.root / manifest.DATA, room)
        folder = temporary_folder(os.environ.get("DASK_TEMPORARY_DIRECTORY"))
        return Scratch(self.resources.enter_context(folder), room)

    @cached_property
    def fingerprints(self) -> dict[str, dict[str, str]]:
        """By table and partition."""
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(max(self.options.threads, 8)) as pool:
            return {
                table: dict(pool.map(lambda p: (p.name, p.fingerprint()), partitions))
                for table, partitions in self.partitions.items()
            }

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if name != self.last_stage:
            log.info("Stage: %s", name, extra={"stage": name})
        self.last_stage, start = name, time.perf_counter()
        yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - start, 4)

    def warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                log.warning(message)

    def provenance(self) -> dict[str, Any]:
        """The keys that every command's summary ends with."""
        return {
            "seconds": self.seconds,
            "chunks": self.chunks,
            **({"memory_estimate": self.factor_bytes} if self.factor_bytes else {}),
            **({"bent": self.model.bent} if self.model.bent else {}),
            **({"read_by_driver": self.read_by_driver} if self.read_by_driver else {}),
            "warnings": self.warnings,
            "versions": dict(versions()),
            "fingerprints": self.fingerprints,
            "snapshots": {t: of.snapshots for t, of in self.sources.items() if of.snapshots},
            "left_out": {t: of.left_out for t, of in self.sources.items() if of.left_out},
        }


@contextmanager
def open_job(
    model: ModelFile,
    options: Options,
    store: Location | None,
    out: Location | None,
    sources: dict[str, Source] | None = None,
) -> Iterator[Job]:
    """Without a store or an output folder, the store is a temporary one."""
    sources = sources or {table: table_source(model, table, out) for table in inputs(model)}
    with storage_errors(*filter(None, (store, out))), ExitStack() as resources:
        root = store or (out / "store" if out else resources.enter_context(temporary_folder()))
        if out:
            check_output(out)
        _refuse_web(root, "--store")
        start = time.perf_counter()
        opened = resources.enter_context(open_store(root, options.threads))
        adopt(opened)
        job = Job(model, options, opened, sources, resources)
        job.seconds["verify"] = round(time.perf_counter() - start, 4)
        if opened.damaged:
            job.warn(f"{len(opened.damaged)} damaged or missing file(s) of the store are rebuilt.")
        job.warn(*(bending_warning(*of) for of in model.bent.items()))
        job.warn(*(warning for source in sources.values() for warning in source.warnings))
        yield job


def _refuse_web(folder: Location, flag: str) -> None:
    if folder.is_web:
        raise InputError(f"{folder}: a web server cannot be written to. Give another {flag}.")


def check_output(out: Location) -> None:
    """Fails now rather than after the solve."""
    _refuse_web(out, "--out")
    if not out.is_local:
        out.fs  # noqa: B018 - connects
        return
    existing = next(at for at in (out, *out.parents) if at.exists())
    if not (os.path.isdir(existing.url) and os.access(existing.url, os.W_OK | os.X_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Give another --out.")


def inputs(model: ModelFile) -> list[str]:
    """The names of a job's sources. A pedigree is always one, though it may be empty."""
    return list(dict.fromkeys([*TABLES, *model.paths]))


def table_source(model: ModelFile, table: str, out: Location | None) -> Source:
    """A folder or a glob does not take in the stores and results that lie within it."""
    if table not in model.paths:
        return Source()
    section, key = model.paths[table]
    spec, place = model.section(section), f"{model.name}: {section}.{key}"
    source = find_source(getattr(spec, key), model.folders, place, getattr(spec, "version", None))
    files = [p.location for p in source.partitions if p.location and not p.location.is_web]
    ours = {file for file in files if manifest.DATA_FILE.fullmatch(file.name)}
    with storage_errors():
        for lock in (file.parent / LOCK for file in files if file.name in (LOCK, manifest.NAME)):
            if lock.exists() or lock.parent / manifest.DATA in {file.parent for file in ours}:
                ours |= {lock, lock.parent / manifest.NAME}
        for folder in {f.parent for f in files if f.name.startswith(_RESULTS) or f.parent == out}:
            ours |= {folder / name for name in result_names(folder)}
    ours -= {item for item in source.items if isinstance(item, Location)}
    source.partitions = [p for p in source.partitions if p.location not in ours]
    if not source.partitions:
        raise InputError(f"{place}: only canonblup's own files are there. Correct the path.")
    if table == "genotypes":  # a change in a file's companions is a change in the input too
        from canonblup.io.genotypes.reader import find_batches

        batches, known = (
            find_batches(source.partitions, None),
            {p.location for p in source.partitions},
        )
        source.partitions += [
            Partition(batch.name.removesuffix(batch.location.name) + file.name, file)
            for batch in batches
            for file in batch.companions
            if file not in known
        ]
    return source
