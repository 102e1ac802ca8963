"""What all stages of one command share: the model, the store, the clock and the warnings."""

import errno
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from canonblup import __version__
from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.model_file import ModelFile
from canonblup.io.store.manifest import File
from canonblup.io.store.store import Store, open_store
from canonblup.io.tables.partitions import Partition, find_partitions
from canonblup.memory import Budget
from canonblup.options import Options

if TYPE_CHECKING:
    from canonblup.solvers.threads import Threads

log = logging.getLogger("canonblup")
log.addHandler(logging.NullHandler())

TABLES = ("pedigree", "records")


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

        with ThreadPoolExecutor(self.options.threads) as pool:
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
        import platform
        from importlib.metadata import version

        libraries = ("numpy", "scipy", "numba", "pyarrow", "polars", "dask")
        return {
            "seconds": self.seconds,
            "chunks": self.chunks,
            "warnings": self.warnings,
            "versions": {"canonblup": __version__, "python": platform.python_version()}
            | {name: version(name) for name in libraries},
            "fingerprints": self.fingerprints,
        }


@contextmanager
def storage_errors() -> Iterator[None]:
    """Turns the system's complaints into messages."""
    try:
        yield
    except OSError as error:
        place = f"{Location.of(error.filename)}: " if isinstance(error.filename, str) else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(
                f"{place}the disk is full ({error.strerror}). Free some space for the store and "
                "the results, and run the same command again; the store is intact."
            ) from error
        raise InputError(
            f"{place}{error.strerror or error}. Check the path and its permissions."
        ) from error


@contextmanager
def open_job(
    model: ModelFile, options: Options, store: Location | None, out: Location | None
) -> Iterator[Job]:
    """Without a store or an output folder, the store is a temporary one."""
    with storage_errors(), ExitStack() as resources:
        root = store or (out / "store" if out else None)
        root = root or Location.of(resources.enter_context(tempfile.TemporaryDirectory()))
        partitions = {
            table: find_partitions(
                getattr(model.spec, table).path, model.folder, f"{model.name}: {table}.path"
            )
            for table in TABLES
        }
        start = time.perf_counter()
        opened = resources.enter_context(open_store(root, options.threads))
        job = Job(model, options, opened, partitions, resources)
        job.seconds["verify"] = round(time.perf_counter() - start, 4)
        if opened.damaged:
            job.warn(f"{len(opened.damaged)} damaged or missing file(s) of the store are rebuilt.")
        yield job
