"""What all stages of one command share: the model, the store, the clock and the warnings."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.model_file import ModelFile
from canonblup.io.results import SUMMARY, result_names
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store import manifest
from canonblup.io.store.manifest import File
from canonblup.io.store.store import LOCK, Store, open_store
from canonblup.io.tables.partitions import Partition, find_partitions
from canonblup.memory import Budget
from canonblup.options import Options
from canonblup.release import adopt, versions

if TYPE_CHECKING:
    from canonblup.solvers.threads import Threads

log = logging.getLogger("canonblup")
log.addHandler(logging.NullHandler())

TABLES = ("pedigree", "records")
_RESULTS = (SUMMARY, "breeding_values.")  # names that give away a folder of results


@dataclass
class Job:
    model: ModelFile
    options: Options
    store: Store
    partitions: dict[str, list[Partition]]  # by table
    resources: ExitStack
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    problems: list[File] = field(default_factory=list)  # stored lists of what was set aside
    chunks: dict[str, int] = field(default_factory=lambda: {"written": 0, "reused": 0})

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.options.memory)

    @cached_property
    def threads(self) -> "Threads":
        from canonblup.solvers.compiled import announce_compilation
        from canonblup.solvers.threads import Threads

        message = "Compiling kernels for this shape of model; later runs reuse them"
        self.resources.enter_context(announce_compilation(lambda: log.info(message)))
        return self.resources.enter_context(Threads(self.options.threads))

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
        log.info("Stage: %s", name, extra={"stage": name})
        start = time.perf_counter()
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
            "warnings": self.warnings,
            "versions": dict(versions()),
            "fingerprints": self.fingerprints,
        }


@contextmanager
def open_job(
    model: ModelFile, options: Options, store: Location | None, out: Location | None
) -> Iterator[Job]:
    """Without a store or an output folder, the store is a temporary one."""
    with storage_errors(*filter(None, (store, out))), ExitStack() as resources:
        root = store or (out / "store" if out else None)
        root = root or Location.of(resources.enter_context(tempfile.TemporaryDirectory()))
        with storage_errors():
            partitions = {table: _partitions(model, table, out) for table in TABLES}
        if out:
            _check_output(out)
        start = time.perf_counter()
        opened = resources.enter_context(open_store(root, options.threads))
        adopt(opened)
        job = Job(model, options, opened, partitions, resources)
        job.seconds["verify"] = round(time.perf_counter() - start, 4)
        if opened.damaged:
            job.warn(f"{len(opened.damaged)} damaged or missing file(s) of the store are rebuilt.")
        yield job


def _check_output(out: Location) -> None:
    """Fails now rather than after the solve."""
    if not out.is_local:
        out.fs  # noqa: B018 - connects
        return
    existing = out
    while not existing.exists():
        existing = existing.parent
    if not (os.path.isdir(existing.url) and os.access(existing.url, os.W_OK | os.X_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Give another --out.")


def _partitions(model: ModelFile, table: str, out: Location | None) -> list[Partition]:
    """A folder or a glob does not take in the stores and results that lie within it."""
    path, place = getattr(model.spec, table).path, f"{model.name}: {table}.path"
    found = find_partitions(path, model.folder, place)
    files = [partition.location for partition in found if partition.location]
    ours = {file for file in files if manifest.DATA_FILE.fullmatch(file.name)}
    for lock in (file.parent / LOCK for file in files if file.name in (LOCK, manifest.NAME)):
        if lock.exists() or lock.parent / manifest.DATA in {file.parent for file in ours}:
            ours |= {lock, lock.parent / manifest.NAME}
    for folder in {f.parent for f in files if f.name.startswith(_RESULTS) or f.parent == out}:
        ours |= {folder / name for name in result_names(folder)}
    items = path if isinstance(path, list | tuple) else [path]
    ours -= {Location.of(i, model.folder) for i in items if isinstance(i, str | os.PathLike)}
    if not (kept := [partition for partition in found if partition.location not in ours]):
        raise InputError(f"{place}: only canonblup's own files are there. Correct the path.")
    return kept
