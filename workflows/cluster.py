"""Starts a Dask cluster, evaluates a model on it, and shuts the cluster down.

    python workflows/cluster.py MODEL --out DIR                  # processes on this machine
    python workflows/cluster.py MODEL --out DIR --slurm QUEUE    # untried on a real queue

SLURM needs dask-jobqueue (canonblup's `slurm` extra), and a store and a Python environment that all
nodes share. Its scheduler listens on the network: set up TLS in Dask's configuration first.
"""

import argparse
import sys
from typing import Any

from distributed import Client, LocalCluster, Security

import canonblup

NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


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
    try:
        from dask_jobqueue.slurm import SLURMCluster
    except ImportError:
        sys.exit("Error: --slurm needs dask-jobqueue. Install canonblup with its 'slurm' extra.")
    if not tls:
        print("Warning: without TLS, anyone who can reach the cluster can use it.", file=sys.stderr)
    return SLURMCluster(
        queue=given.slurm,
        n_workers=given.workers,
        processes=1,
        cores=given.threads,
        memory=given.worker_memory,
        walltime=given.walltime,
        interface=given.interface,
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options=NO_DASHBOARD,
        **tls,
    )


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

    with start_cluster(given) as cluster, Client(cluster) as client:
        try:
            result = canonblup.run(
                given.model, out=given.out, store=given.store, scheduler=client, wait=given.wait
            )
        except canonblup.CanonblupError as error:
            print(f"Error: {error}", file=sys.stderr)
            return error.exit_status
    print("Evaluated {animals:,} animals in {passes} passes".format(**result.summary))
    return 0


if __name__ == "__main__":
    sys.exit(main())
