"""Whole runs on real Dask processes, all on 127.0.0.1."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil
from distributed import Client

from benchmarks.bench import Bench, Run, table

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")


class _Shares(NamedTuple):
    run: Run
    driver: float  # processor seconds, less those of a tiny run
    workers: float


def cluster(bench: Bench) -> None:
    model, tiny, rows = bench.workload("dairy", 3_000_000), bench.workload("dairy", 4000), []
    for count in (1, 2):
        with _running(bench, count) as (address, workers):
            bench.once(bench.workload("dairy", 100_000), "--scheduler", address)  # compiles
            bench.once(tiny, "--scheduler", address)
            runs = []
            for _ in range(bench.repeats if count == 2 else 1):
                start, whole = (_measure(bench, of, address, workers) for of in (tiny, model))
                driver, others = whole.driver - start.driver, whole.workers - start.workers
                runs.append(_Shares(whole.run, driver, others))
        run, driver, others = sorted(runs, key=lambda of: of.driver / of.workers)[len(runs) // 2]
        engine = run.summary["engine"]
        traffic = engine["driver_bytes"] / engine["rounds"] / run.summary["animals"]
        share = f"{driver / (driver + others):.0%}"
        rows.append([count, f"{run.seconds:.1f}", f"{driver:.1f}", f"{others:.1f}", share])
        rows[-1] += [f"{traffic:.1f}", run.stages]
    header = ["Worker processes", "Seconds", "Driver's processor, s", "Workers', s"]
    header += ["Driver's share", "Driver's bytes per animal and round", "Seconds by stage"]
    table("`dairy` 3,000,000 on a cluster, less the start-up", header, rows)


def _measure(bench: Bench, model: Path, address: str, workers: list[psutil.Process]) -> _Shares:
    def used() -> float:
        return sum(sum(worker.cpu_times()[:2]) for worker in workers)

    before, run = used(), bench.once(model, "--scheduler", address)
    return _Shares(run, run.processor, used() - before)


@contextmanager
def _running(bench: Bench, workers: int) -> Iterator[tuple[str, list[psutil.Process]]]:
    """The address of a scheduler, and its single-threaded workers."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=bench.folder)))
        file, log = folder / "scheduler.json", bench.folder / f"cluster-{workers}.log"
        output = stack.enter_context(log.open("w"))

        def start(role: str, *options: object) -> psutil.Process:
            words = [sys.executable, "-m", "dask", role, "--host", "127.0.0.1", "--no-dashboard"]
            # Even without a dashboard, Dask serves its health checks there.
            words += ["--dashboard-address", "127.0.0.1:0", *map(str, options)]
            process = subprocess.Popen(
                words, stdout=output, stderr=output, cwd=folder, env=os.environ | _ONE_THREAD
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        def wait_for(condition: Callable[[], bool]) -> None:
            deadline = time.monotonic() + 120
            while not condition():
                if time.monotonic() > deadline:
                    raise SystemExit(f"The cluster did not start; see {log}.")
                time.sleep(0.05)

        start("scheduler", "--port", 0, "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        options = address, "--no-nanny", "--nthreads", 1, "--local-directory", folder
        started = [start("worker", *options) for _ in range(workers)]
        with Client(address, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == workers)
        yield address, started
