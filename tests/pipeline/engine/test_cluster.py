"""A cluster gives the local answer to the bit, and says what is wrong when it cannot."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import dask.config
import numpy as np
import psutil
import pytest
from clusters import Cluster, held, load_package, wait_for
from distributed import LocalCluster, Security
from tiers import cases, slow

import canonblup
from canonblup import InputError
from canonblup.engine.frames import pack, unpack
from canonblup.io.location import Location
from canonblup.io.model.reading import load_model
from canonblup.job.job import open_job
from canonblup.job.options import Options
from canonblup.job.release import BUILD
from canonblup.stages.partition import join_cluster, partitioned
from canonblup.stages.prepare.covariances import covariances
from canonblup.stages.prepare.stages import prepare
from canonblup.stages.prepare.system import build_system
from populations import population

FEATURES = ("gaps", "trait_effects", "covariates", "weights", "random", "groups")
HERD = population(3, (*FEATURES, "maternal", "repeated", "permanent"), animals=60)
ROWS = 12


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.worker()
        started.worker(threads=2)
        started.await_workers(2)
        with started.client() as client:
            load_package(client)
        yield started


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("empty")) as started:
        yield started


@pytest.fixture
def hire(empty):
    """Starts workers that last for one test."""
    started = []

    def start(*options, **keywords):
        started.append(empty.worker(*options, **keywords))
        empty.await_workers(sum(worker.poll() is None for worker in started))
        return started[-1]

    yield start
    for worker in started:
        worker.kill()
    empty.await_workers(0)


@pytest.fixture(scope="module")
def local():
    return HERD.run(chunk_rows=ROWS)


def patience(seconds):
    return dask.config.set({"distributed.comm.timeouts.connect": seconds})


def assert_identical(found, expected):
    assert found.breeding_values.equals(expected.breeding_values)
    assert found.effects.equals(expected.effects)
    for key in ("passes", "relative_residual"):
        assert found.summary[key] == expected.summary[key]


@contextmanager
def after_pass(number, action):
    """Acts once, in the middle of a solve. Yields the messages of the log."""
    messages, actions = [], [action]

    class Trigger(logging.Handler):
        def handle(self, record):
            messages.append(record.getMessage())
            if hasattr(record, "round") and record.round.passes >= number and actions:
                actions.pop()()

    logger, handler = logging.getLogger("canonblup"), Trigger()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    assert not actions


@contextmanager
def job_on(scheduler, store, rows=ROWS):
    model = load_model(HERD.model, **HERD.frames())
    options = Options(scheduler=scheduler, chunk_rows=rows)
    with open_job(model, options, Location.of(store), None) as job:
        yield job


@contextmanager
def partitions_on(scheduler, store, rows=ROWS):
    with job_on(scheduler, store, rows) as job:
        join_cluster(job)
        data = prepare(job)
        system = build_system(job.model, job.options, data, covariances(job.model, job.options))
        with partitioned(job, data, system) as parts:
            yield parts, data.chunks


def refusal(scheduler, store):
    """The message of the early check, which leaves nothing in the store."""
    with pytest.raises(InputError) as caught, job_on(scheduler, store) as job:
        join_cluster(job)
    assert not list((store / "data").iterdir())
    return str(caught.value)


def is_clean(client):
    tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    busy = client.run(lambda dask_worker: len(dask_worker.active_threads))
    return not (tasks or any(held(client).values()) or any(busy.values()))


def test_the_answer_is_the_local_one_and_right(cluster, local):
    found = HERD.run(chunk_rows=ROWS, scheduler=cluster.address)
    assert found.summary["chunks"]["written"] > 6
    assert_identical(found, local)
    assert HERD.error(found.breeding_values) < 1e-3


@cases(
    "options",
    [
        {"method": "jacobi", "tolerance": 1e-2},
        {"method": "block"},
        {"method": "diagonal", "approximate": True},
        {"reduced": True},
        {"reliability": "approximate"},
        {"trait_models": "blocks"},
        {"trait_models": "duplication", "approximate": True},
    ],
    quick=[3],
    ids=lambda options: "-".join(map(str, next(iter(options.items())))),
)
def test_every_method_gives_its_local_answer(cluster, options):
    herd, options = population(5, FEATURES), options | {"chunk_rows": ROWS}
    assert_identical(herd.run(scheduler=cluster.address, **options), herd.run(**options))


def test_partitions_can_be_placed_again_when_a_worker_has_none(cluster, tmp_path):
    with partitions_on(cluster.address, tmp_path, 10_000) as (parts, _), cluster.client() as client:
        parts.equations.settle()
        parts.equations.settle()
        assert sorted(k for hosts in held(client).values() for of in hosts for k in of) == [0]


@slow
def test_a_warm_start_gives_its_local_answer(cluster, tmp_path):
    def rerun(store, scheduler):
        earlier = HERD.copy()
        del earlier.records[-5:]
        earlier.run(store=store, chunk_rows=ROWS)
        return HERD.run(store=store, chunk_rows=ROWS, scheduler=scheduler)

    found = rerun(tmp_path / "a", cluster.address)
    assert found.summary["start"] == "last solutions"
    assert_identical(found, rerun(tmp_path / "b", None))


@slow
@pytest.mark.parametrize("direct", [None, False])
def test_a_callers_client_stays_open_and_the_workers_are_left_clean(cluster, local, direct):
    with cluster.client(direct_to_workers=direct) as client:
        assert_identical(HERD.run(chunk_rows=ROWS, scheduler=client), local)
        assert client.submit(abs, -3).result() == 3
        wait_for(lambda: is_clean(client))


@slow
def test_workers_that_the_driver_cannot_reach_are_served_by_the_scheduler(
    cluster, local, monkeypatch
):
    from distributed.core import ConnectionPool

    connect, scheduler = ConnectionPool.connect, cluster.address

    async def behind_a_firewall(self, address, *arguments, **options):
        if address != scheduler:
            raise ConnectionRefusedError
        return await connect(self, address, *arguments, **options)

    monkeypatch.setattr(ConnectionPool, "connect", behind_a_firewall)
    assert_identical(HERD.run(chunk_rows=ROWS, scheduler=scheduler), local)


@slow
def test_the_driver_opens_no_port(cluster):
    def listening():
        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    before, during = listening(), []
    with after_pass(3, lambda: during.append(listening())):
        HERD.run(chunk_rows=ROWS, scheduler=cluster.address)
    assert during == [before]


@slow
def test_validation_gives_its_local_answer(cluster):
    herd = population(6, ["gaps", "groups"], animals=60)
    for record in herd.records:
        record["order"] = int(record["animal"][1:])
    found, expected = (
        canonblup.validate(
            herd.model, cut="order=45", **herd.frames(), chunk_rows=ROWS, scheduler=s
        )
        for s in (cluster.address, None)
    )
    assert found.statistics.equals(expected.statistics)


@slow
def test_a_store_on_s3(tmp_path, bucket, local):
    with Cluster(tmp_path) as near:
        near.worker()
        found = HERD.run(chunk_rows=ROWS, scheduler=near.address, out=f"{bucket}/out")
    assert_identical(found, local)


def test_workers_keep_their_partitions(cluster, tmp_path):
    with partitions_on(cluster.address, tmp_path) as (parts, files), cluster.client() as client:
        parts.attempt(lambda: None)
        for file in files:
            file.location.remove()
        processes = parts.equations.run(lambda part: ([], part.chunk and os.getpid()), [], [])
        kept = [k for of_worker in held(client).values() for host in of_worker for k in host]
    assert sorted(kept) == list(range(len(parts.equations.layout)))
    assert set(processes) == {worker.pid for worker in cluster.processes[1:]}


def test_a_fault_in_the_work_is_raised_and_not_retried(cluster, tmp_path):
    with partitions_on(cluster.address, tmp_path) as (parts, files):
        with pytest.raises(ZeroDivisionError):
            parts.attempt(lambda: parts.equations.run(lambda _: 1 / 0, [], []))
        files[-1].location.remove()
        with pytest.raises(InputError, match=r"Worker tcp://127.*cannot read the store"):
            parts.equations.settle()


def test_arrays_arrive_aligned_and_writable():
    values = np.arange(5.0)
    head, body = pack(values)
    shifted = np.frombuffer(bytearray(b"x" + body.tobytes()), np.uint8)[1:]
    for frame in (shifted, np.frombuffer(body.tobytes(), np.uint8)):
        found = unpack([head, frame])
        assert found.flags.aligned
        assert found.flags.writeable
        assert found.tolist() == values.tolist()


def test_a_killed_worker_costs_time_but_not_the_answer(empty, hire, local):
    """The one that is left has no room for partitions, so it spills them all."""
    unmanaged = {f"DASK_DISTRIBUTED__WORKER__MEMORY__{at}": "False" for at in ("PAUSE", "SPILL")}
    victim, _ = hire(), hire("--memory-limit", "50MB", environment=unmanaged)
    with empty.client() as client:
        load_package(client)
    with patience(15), after_pass(4, victim.kill) as messages:
        found = HERD.run(chunk_rows=ROWS, scheduler=empty.address)
    assert_identical(found, local)
    assert sum("Lost worker" in message for message in messages) == 1
    assert found.summary["engine"]["spilled_bytes"] > 0


@slow
def test_a_late_loss_goes_on_from_the_checkpoint(empty, hire, monkeypatch):
    monkeypatch.setattr("canonblup.stages.solve.stage._CHEAP_SECONDS", 0.0)
    victim, _ = hire(), hire()
    with after_pass(6, victim.kill) as messages:
        found = HERD.run(chunk_rows=ROWS, scheduler=empty.address)
    assert any(message.endswith("starting from: checkpoint") for message in messages)
    assert HERD.error(found.breeding_values) < 1e-3


@slow
def test_a_worker_that_joins_takes_over_partitions_without_a_restart(empty, hire, local):
    hire()

    def join():
        hire()
        wait_for(lambda: any("joined" in message for message in messages))

    with empty.client() as client:
        kept = []
        with (
            after_pass(3, join) as messages,
            after_pass(8, lambda: kept.extend(hosts[0] for hosts in held(client).values())),
        ):
            found = HERD.run(chunk_rows=ROWS, scheduler=empty.address)
    assert_identical(found, local)
    assert min(map(len, kept)) > 1
    assert sum("starting from" in message for message in messages) == 1


@slow
def test_a_worker_may_retire(empty, hire, local):
    hire(), hire()
    with empty.client() as client:

        def retire():
            first = list(client.nthreads())[:1]
            client.run(
                lambda dask_worker: dask_worker.loop.add_callback(dask_worker.close_gracefully),
                workers=first,
            )
            wait_for(lambda: len(client.nthreads()) == 1)

        with after_pass(4, retire):
            assert_identical(HERD.run(chunk_rows=ROWS, scheduler=empty.address), local)


@slow
def test_an_adaptive_cluster_gives_workers_and_takes_none_away(local):
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(0, 1, host="127.0.0.1", scheduler_kwargs=quiet) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        with after_pass(4, lambda: time.sleep(1)) as messages:
            assert_identical(HERD.run(chunk_rows=ROWS, scheduler=adaptive), local)
        wait_for(lambda: not adaptive.workers)
    assert not any("Lost worker" in message for message in messages)


@slow
def test_a_replacement_takes_over_and_an_unfit_latecomer_is_left_out(empty, hire, local, tmp_path):
    only = hire()

    def replace():
        only.kill()
        only.wait()
        hire(environment=shadowed(tmp_path, "__version__ = '0.0.1'"))
        hire()

    with patience(120), after_pass(4, replace) as messages:
        found = HERD.run(chunk_rows=ROWS, scheduler=empty.address)
    assert_identical(found, local)
    assert any("0.0.1" in message and "goes on without it" in message for message in messages)


@slow
def test_the_loss_of_all_workers_is_an_error_and_the_next_run_resumes(empty, hire, tmp_path):
    only = hire()
    with empty.client() as client:
        load_package(client)
    with (
        after_pass(6, only.kill),
        pytest.raises(InputError, match=r"All workers .* were lost"),
    ):
        HERD.run(chunk_rows=ROWS, scheduler=empty.address, out=tmp_path, wait=2)
    assert not (tmp_path / "summary.json").exists()
    resumed = HERD.run(chunk_rows=ROWS, out=tmp_path)
    assert resumed.summary["start"] == "checkpoint"
    assert HERD.error(resumed.breeding_values) < 1e-3


@slow
def test_the_loss_of_the_scheduler_ends_the_command_with_a_message(tmp_path):
    model = HERD.write(tmp_path / "data")
    command = [sys.executable, "-m", "canonblup", "run", model, "--out", tmp_path / "out"]
    command += ["--method", "jacobi", "--tolerance", "1e-14", "--chunk-rows", str(ROWS)]
    with Cluster(tmp_path / "cluster") as doomed:
        doomed.worker()
        doomed.await_workers(1)
        run = subprocess.Popen(
            [*command, "--scheduler", doomed.address], stderr=subprocess.PIPE, text=True
        )
        doomed.processes.append(run)
        with doomed.client() as client:
            wait_for(lambda: any(any(kept) for kept in held(client).values()))
        doomed.scheduler.kill()
        errors = run.communicate(timeout=120)[1]
    assert run.returncode == 2
    assert "Lost the Dask scheduler" in errors
    assert "Traceback" not in errors, errors


@slow
def test_an_interrupt_ends_a_pass_that_waits_for_a_frozen_worker(empty, hire):
    worker, main = hire(), threading.main_thread()
    if threading.current_thread() is not main:
        pytest.skip("signals go to the main thread")

    def freeze():
        worker.send_signal(signal.SIGSTOP)
        threading.Timer(0.3, signal.pthread_kill, (main.ident, signal.SIGINT)).start()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with after_pass(3, freeze), pytest.raises(KeyboardInterrupt):
            HERD.run(chunk_rows=ROWS, scheduler=empty.address)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert "canonblup-cluster" not in [thread.name for thread in threading.enumerate()]


def test_a_fit_cluster_passes_the_early_check(cluster, tmp_path):
    with job_on(cluster.address, tmp_path) as job:
        join_cluster(job)
        assert "connect" in job.seconds
    assert not list((tmp_path / "data").iterdir())


@pytest.mark.parametrize("listens", [False, True], ids=["closed", "silent"])
def test_an_unreachable_scheduler(tmp_path, listens):
    with socket.socket() as port, patience(1):
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        assert f"Cannot reach a Dask scheduler at {address}" in refusal(address, tmp_path)


@pytest.mark.parametrize("scheduler", ["", " ", 8786, True, "nothing://127.0.0.1:1"])
def test_what_is_no_address(tmp_path, scheduler):
    assert "tcp://HOST:" in refusal(scheduler, tmp_path)


def test_the_cluster_is_checked_before_ingest(tmp_path):
    with pytest.raises(InputError, match="Cannot reach"):
        HERD.run(scheduler="nothing://127.0.0.1:1", store=tmp_path)
    assert not list((tmp_path / "data").iterdir())


def test_a_closed_client(cluster, tmp_path):
    client = cluster.client()
    client.close()
    assert "is closed" in refusal(client, tmp_path)


def test_the_wait_for_a_first_worker_is_shown_and_ends(empty, caplog):
    with caplog.at_level(logging.INFO, "canonblup"), pytest.raises(InputError) as caught:
        HERD.run(scheduler=empty.address, wait=1.5)
    assert f"none came in 1.5 s. Start some with `dask worker {empty.address}`" in str(caught.value)
    assert "Waiting for workers" in caplog.text


def shadowed(folder, source):
    """The environment of a worker that imports `source` as the package."""
    (folder / "shadow" / "canonblup").mkdir(parents=True)
    (folder / "shadow" / "canonblup" / "__init__.py").write_text(source)
    return {"PYTHONPATH": str(folder / "shadow")}


@cases(
    ("source", "message"),
    [
        ("raise ModuleNotFoundError('No module named canonblup')", "cannot import canonblup"),
        ("__version__ = '0.0.1'", "has canonblup 0.0.1 ("),
        (f"__version__ = '{canonblup.__version__}'", f"has canonblup {canonblup.__version__} ("),
        (
            "import sys, types; sys.modules['numba'] = None; __version__ = 0\n"
            f"sys.modules['canonblup.job.release'] = types.SimpleNamespace(BUILD={BUILD!r})",
            "cannot load canonblup",
        ),
    ],
    quick=[0],
    ids=["absent", "other version", "other source", "broken"],
)
def test_a_worker_without_this_package(empty, hire, tmp_path, source, message):
    hire(environment=shadowed(tmp_path, source))
    found = refusal(empty.address, tmp_path / "store")
    assert message in found
    assert f"Install canonblup {canonblup.__version__}" in found


def test_a_worker_without_the_store(cluster, tmp_path):
    """An in-memory file system stands for a disk that only the driver has."""
    from canonblup.engine.cluster import open_cluster

    file = Location.of(f"memory://{tmp_path.name}/data/chunk")
    file.write_whole(b"only here")
    with pytest.raises(InputError, match=r"Worker tcp://.* cannot read the store at memory://"):
        open_cluster(cluster.address, None, file).__enter__()


@slow
def test_tls_comes_from_the_configuration_of_dask(tmp_path, local):
    pytest.importorskip("cryptography")
    made = Security.temporary()
    (tmp_path / "cert.pem").write_text(made.tls_ca_file)
    (tmp_path / "key.pem").write_text(made.tls_client_key)
    settings = {"require-encryption": True, "tls.ca-file": str(tmp_path / "cert.pem")}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"tls.{role}.{of}": str(tmp_path / f"{of}.pem") for of in ("cert", "key")}
    settings = {f"distributed.comm.{key}": value for key, value in settings.items()}
    environment = {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in settings.items()
    }
    with Cluster(tmp_path / "cluster", "--protocol", "tls", environment=environment) as secured:
        secured.worker("--protocol", "tls")
        assert secured.address.startswith("tls://")
        assert "certificates" in refusal(secured.address, tmp_path / "store")
        with dask.config.set(settings):
            secured.await_workers(1)
            assert_identical(HERD.run(chunk_rows=ROWS, scheduler=secured.address), local)


@slow
def test_many_traits_give_the_same_bits(cluster):
    wide = population(6, ["gaps", "repeated", "permanent", "maternal", "random"], 14, animals=80)
    options = {"chunk_rows": 16, "reliability": "approximate"}
    assert_identical(wide.run(scheduler=cluster.address, **options), wide.run(**options))


def test_a_misspelt_column_does_not_wait_for_workers(empty):
    bad = HERD.copy()
    bad.model["fixed"]["flock"] = {}
    with pytest.raises(InputError, match="flock"):
        bad.run(scheduler=empty.address, wait=5)
