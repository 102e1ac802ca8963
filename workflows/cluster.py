"""Starts a Dask cluster, evaluates a model on it, and shuts the cluster down.

    python workflows/cluster.py MODEL --out DIR                  # processes on this machine
    python workflows/cluster.py MODEL --out DIR --slurm QUEUE    # a SLURM job for each worker

SLURM needs dask-jobqueue (canonblup's `slurm` extra), and a store and a Python environment that all
nodes share. Its scheduler listens on the network: set up TLS in Dask's configuration first. Dask's
configuration also takes an account and other settings of the jobs, under `jobqueue.slurm`.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Event, Thread, Timer
from typing import Any

from distributed import LocalCluster, Security, Status

import canonblup

NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", "TIMEOUT"}
TOO_LONG = "PartitionTimeLimit"  # SLURM accepts such a job, but never starts it


def configured_tls() -> dict[str, Any]:
    """A cluster uses the certificates in Dask's configuration only if it is told to."""
    security = Security()
    files = {
        f"{role}.{kind}": security.get_tls_config_for_role(role)[kind]
        for role in ("scheduler", "worker", "client")
        for kind in ("ca_file", "cert")
    }
    if not (security.require_encryption or any(files.values())):
        return {}
    if lacking := [name for name, file in files.items() if not file]:
        sys.exit(f"Error: Dask's TLS settings lack {', '.join(lacking)}. See distributed.comm.tls.")
    worker = security.get_tls_config_for_role("worker")
    key = worker["key"] or worker["cert"]  # a job's command line must name one
    return {"security": Security(require_encryption=True, tls_worker_key=key), "protocol": "tls://"}


def start_cluster(given: argparse.Namespace) -> Any:
    tls = configured_tls()
    if not given.slurm:
        return LocalCluster(
            host="127.0.0.1",
            n_workers=given.workers,
            threads_per_worker=given.threads,
            memory_limit=given.worker_memory,
            scheduler_kwargs=NO_DASHBOARD,
            **tls,
        )
    cluster = slurm_cluster(given, tls)
    try:
        submit(cluster, given)
    except BaseException:
        cluster.close()
        raise
    return cluster


def slurm_cluster(given: argparse.Namespace, tls: dict[str, Any]) -> Any:
    """A scheduler, as yet without jobs."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMCluster, SLURMJob
    except ImportError:
        sys.exit("Error: --slurm needs dask-jobqueue. Install canonblup with its 'slurm' extra.")
    signal.signal(signal.SIGINT, on_interrupt)  # the import makes Ctrl-C exit with status 0
    if lacking := [name for name in ("sbatch", "scancel") if not shutil.which(name)]:
        raise canonblup.InputError(
            f"--slurm needs {' and '.join(lacking)} on the PATH. Run this on a machine that can "
            "submit jobs, or leave out --slurm."
        )

    class Job(SLURMJob):  # type: ignore[misc]
        """Keeps sbatch's refusal, which Dask would only log."""

        refusal = ""

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                self.refusal = "; ".join(str(error).split("stderr:")[-1].strip().splitlines())
                self.status = Status.running  # Dask asserts this

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    if not tls:
        print("Warning: without TLS, anyone who can reach the cluster can use it.", file=sys.stderr)
    try:
        return SLURMCluster(
            job_cls=Job,
            queue=given.slurm,
            processes=1,
            cores=given.threads,
            memory=given.worker_memory,
            walltime=given.walltime,
            interface=given.interface,
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            scheduler_options=NO_DASHBOARD,
            **tls,
        )
    except (RuntimeError, ValueError) as error:
        raise canonblup.InputError(
            f"{error}. Check --interface, --worker-memory and Dask's configuration."
        ) from None


def submit(cluster: Any, given: argparse.Namespace) -> None:
    async def answered() -> None:
        await cluster

    cluster.scale(given.workers)
    cluster.sync(answered)
    if refusals := [job.refusal for job in cluster.workers.values() if not job.job_id]:
        refused = f"The queue {given.slurm} refused {len(refusals)} of {given.workers} jobs"
        if len(refusals) == given.workers:
            raise canonblup.InputError(
                f"{refused} ({refusals[0]}). Compare --slurm, --threads, --worker-memory and "
                "--walltime with `scontrol show partition`. An account goes into Dask's "
                "jobqueue.slurm.account."
            )
        print(f"Warning: {refused} ({refusals[0]}). The others do the work.", file=sys.stderr)


def job_states(jobs: list[str]) -> list[list[str]]:
    """The number, state and reason of each job. Empty if SLURM does not answer."""
    command = ["squeue", "--noheader", "--states=all", "--format=%i %T %r", "-j", ",".join(jobs)]
    # A user's defaults could hide some of the jobs.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        done = subprocess.run(command, capture_output=True, text=True, env=plain, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return sorted(line.split(maxsplit=2) for line in done.stdout.splitlines())


def why_no_workers(states: list[list[str]]) -> str:
    if any(reason == TOO_LONG for _, _, reason in states):
        remedy = "Lower --walltime to the queue's limit, which `sinfo` shows."
    elif all(state == "PENDING" for _, state, _ in states):
        remedy = "Raise --wait, or choose another queue."
    elif any(state == "TIMEOUT" for _, state, _ in states):
        remedy = "Raise --walltime. The same command goes on from the last checkpoint."
    else:
        remedy = (
            "Read the jobs' logs, by default slurm-JOB.out in this folder. The nodes must have "
            f"{sys.executable}, and reach this machine through --interface."
        )
    jobs = ", ".join(f"job {job} is {state} ({reason})" for job, state, reason in states[:3])
    jobs = jobs.replace(" (None)", "") + (f" and {len(states) - 3} more" if states[3:] else "")
    return f"SLURM provides no worker: {jobs}. {remedy}"


@contextmanager
def watching_jobs(cluster: Any) -> Iterator[None]:
    """Closes the cluster once no job can bring a worker, so that the run does not sit out --wait.
    A run that is past its solve needs no cluster, and goes on."""
    jobs, done = [job.job_id for job in cluster.workers.values() if job.job_id], Event()
    states: list[list[str]] = []

    def watch() -> None:
        pause = 1
        while not done.wait(pause):
            if cluster.scheduler.workers or not jobs:
                pause, states[:] = 1, []
                continue
            pause, states[:] = min(2 * pause, 30), job_states(jobs)  # others need SLURM too
            if states and all(state in ENDED or why == TOO_LONG for _, state, why in states):
                cluster.close()
                return

    thread = Thread(target=watch)
    thread.start()
    try:
        yield
    except canonblup.InputError as error:
        if states and "Dask scheduler" in str(error):  # its advice is for a cluster run by hand
            raise canonblup.InputError(why_no_workers(states)) from None
        raise
    finally:
        done.set()
        thread.join()


def ignore_signals() -> None:
    """Nothing may break off the cancelling of the jobs. scancel inherits this."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def interrupt(number: int, _: object) -> None:
    ignore_signals()
    raise KeyboardInterrupt(number)  # on which canonblup saves a checkpoint


def interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in a finaliser or a callback of its collector."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        signal.signal(number := lost.exc_value.args[0], interrupt)
        Timer(0.1, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(lost)


def stop_on_signals() -> None:
    sys.unraisablehook = interrupt_again
    for number in SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, interrupt)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("--out", required=True)
    parser.add_argument("--store", help="must be readable by all workers; default: inside --out")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--threads", type=int, default=1, help="of each worker")
    parser.add_argument("--worker-memory", default="4GB")
    parser.add_argument("--slurm", metavar="QUEUE", help="submit each worker as a job")
    parser.add_argument("--walltime", default="02:00:00", help="of each SLURM job")
    parser.add_argument("--interface", help="the network of the SLURM nodes, such as ib0")
    parser.add_argument("--wait", type=float, default=3600, help="seconds for a first worker")
    given = parser.parse_args()

    stop_on_signals()
    try:
        with ExitStack() as stack:
            cluster = stack.enter_context(start_cluster(given))
            if given.slurm:
                stack.enter_context(watching_jobs(cluster))
            stack.callback(ignore_signals)
            result = canonblup.run(
                given.model, out=given.out, store=given.store, scheduler=cluster, wait=given.wait
            )
    except canonblup.CanonblupError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt as stop:
        cause = signal.Signals(stop.args[0] if stop.args else signal.SIGINT)
        print(f"Stopped by {cause.name}. The same command goes on from there.", file=sys.stderr)
        return 128 + cause
    print("Evaluated {animals:,} animals in {passes} passes".format(**result.summary))
    return 0


if __name__ == "__main__":
    sys.exit(main())
