"""Real `dask scheduler` and `dask worker` processes on 127.0.0.1, without dashboards."""

import json
import os
import pkgutil
import subprocess
import sys
import time

from distributed import Client


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


def load_package(client):
    """So that no limit on waiting has to allow for slow imports."""
    client.run(pkgutil.resolve_name, "canonblup.engine.actor:Host")


def held(client):
    """For each worker, the partitions that each of its hosts has."""

    def look(dask_worker):
        hosts = [host for host in dask_worker.state.actors.values() if host]
        return [sorted(host._site._partitions) if host._site else [] for host in hosts]

    return client.run(look)


class Cluster:
    def __init__(self, folder, *scheduler_options, environment=None):
        self.folder, self.processes = folder, []
        self.environment = os.environ | (environment or {})
        folder.mkdir(parents=True, exist_ok=True)
        self._file = folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler",
            *("--port", 0, "--scheduler-file", self._file, *scheduler_options),
        )

    def _start(self, role, *options, environment=None):
        command = [sys.executable, "-m", "dask", role, "--host", "127.0.0.1", "--no-dashboard"]
        # Even without a dashboard, Dask serves its health checks there.
        command += ["--dashboard-address", "127.0.0.1:0", *map(str, options)]
        with (self.folder / f"{role}-{len(self.processes)}.log").open("w") as log:
            process = subprocess.Popen(
                command,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=self.environment | (environment or {}),
            )
        self.processes.append(process)
        return process

    @property
    def address(self):
        def written():
            return self._file.exists() and self._file.read_text().rstrip().endswith("}")

        wait_for(written)
        return json.loads(self._file.read_text())["address"]

    def worker(self, *options, threads=1, environment=None):
        options = ("--no-nanny", "--nthreads", threads, "--local-directory", self.folder, *options)
        return self._start("worker", self.address, *options, environment=environment)

    def client(self, **options):
        return Client(self.address, set_as_default=False, **options)

    def await_workers(self, count, **options):
        with self.client(**options) as client:
            wait_for(lambda: len(client.nthreads()) == count)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()
