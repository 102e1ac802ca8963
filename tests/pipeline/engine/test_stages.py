"""Every stage runs on a cluster's workers, whichever of them come and go."""

import asyncio
import re
import signal
from contextlib import contextmanager

import polars as pl
import pytest
from clusters import Cluster, held, load_package, wait_for
from faults import FAULTS
from genotyped import genotyped
from stopping import stopped_at
from tiers import cases, slow
from triggers import at_line

import canonblup
from canonblup import InputError
from canonblup.engine.workers import Workers
from canonblup.io.location import Location
from populations import population

OPTIONS = {"chunk_rows": 32, "tolerance": 1e-5}
STEPS = [
    "read-pedigree",
    "code-labels",
    "write-pedigree",
    "read-records",
    "list-labels",
    "write-records",
    "read-genotypes",
    "inbreeding",
    "census",
    "count-calls",
    "sort-records",
    "write-chunks",
    "footprints",
    "order-solutions",
    "order-labels",
    "list-values",
]
STAGES = [
    "ingest",
    "pedigree",
    "genotypes",
    "chunks",
    "partition",
    "solve",
    "publish",
]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, server):
    """Its workers can reach the S3 server."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture
def workers(cluster):
    """At least two that are alive, the newest last."""
    while len(alive := [p for p in cluster.processes[1:] if p.poll() is None]) < 2:
        cluster.worker()
    cluster.await_workers(len(alive))
    with cluster.client() as client:
        load_package(client)
    return alive


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """A model with genotypes in files, and its result on this machine."""
    folder = tmp_path_factory.mktemp("lake")
    herd = genotyped(folder, 3, ["gaps", "repeated", "permanent"])
    herd.model["genotypes"]["path"] = "genotypes.bed"
    herd.records[4]["animal"] = "stranger"
    model = herd.write(folder)
    return model, canonblup.run(model, **OPTIONS)


@pytest.fixture
def on_s3(lake, s3, bucket):
    s3.put(f"{lake[0].parent}/", f"{bucket}/lake/", recursive=True)
    return f"{bucket}/lake/model.toml", {"out": f"{bucket}/out", **OPTIONS}


def assert_identical(found, expected):
    """But for the folder, which messages name if it is on S3."""

    def messages(result):
        texts = [*result.summary["warnings"], result.problems.write_csv()]
        return [re.sub(r"s3://\S*/lake/", "", text) for text in texts]

    for table in ("breeding_values", "effects", "markers"):
        ours, theirs = getattr(found, table), getattr(expected, table)
        assert ours is theirs or ours.equals(theirs), table
    assert messages(found) == messages(expected)


@contextmanager
def at_step(monkeypatch, name, action):
    """Acts once, when a task of this name has been handed to a worker."""
    submit, actions = Workers._task, [action]

    async def task(self, call, key, worker):
        if key.startswith(name) and actions:
            running = asyncio.ensure_future(submit(self, call, key, worker))
            actions.pop()(worker)
            return await running
        return await submit(self, call, key, worker)

    with monkeypatch.context() as patch:
        patch.setattr(Workers, "_task", task)
        yield
    assert not actions


def test_the_workers_do_every_stage_under_its_name(cluster, workers, lake, tmp_path):
    found = canonblup.run(lake[0], scheduler=cluster.address, out=tmp_path, **OPTIONS)
    assert_identical(found, lake[1])
    assert found.problems.height
    assert "read_by_driver" not in found.summary
    assert not list(tmp_path.glob("store/data/*.bin"))
    with cluster.client() as client:
        names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {*STEPS, "solve"} <= {*names}


@cases("fault", ["zero weight", "loop"], quick=[0])
def test_bad_input_gets_the_same_message(cluster, workers, fault, tmp_path):
    herd, messages = population(1, ["weights"]), []
    FAULTS[fault][0](herd)
    for scheduler in (None, cluster.address):
        with pytest.raises(InputError, match=FAULTS[fault][1]) as caught:
            canonblup.run(herd.write(tmp_path), scheduler=scheduler)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_the_driver_reads_what_the_workers_cannot_and_says_so(cluster, workers, tmp_path, caplog):
    """An in-memory file system stands for a disk that only the driver has."""
    herd = population(2, ["gaps"])
    frames, own = herd.frames(), Location.of(f"memory://{tmp_path.name}/pedigree.csv")
    own.write_whole(frames["pedigree"].write_csv().encode())
    frames["pedigree"] = own.url
    found = canonblup.run(herd.model, **frames, scheduler=cluster.address)
    assert_identical(found, canonblup.run(herd.model, **frames))
    assert len(found.summary["read_by_driver"]) == 2
    assert re.search("The driver reads .*pedigree.csv, since the workers cannot", caplog.text)


@slow
def test_pieces_too_large_for_memory_go_through_the_store(lake, monkeypatch, on_s3):
    monkeypatch.setattr("canonblup.io.store.scratch._SMALL", 0)
    monkeypatch.setattr("canonblup.job.job._SCRATCH_IN_MEMORY", 0)
    monkeypatch.setattr("canonblup.stages.ingest.coding._IN_TASK", 40)
    monkeypatch.setattr("canonblup.stages.publish.animals.SLICE_ROWS", 7)
    monkeypatch.setattr("canonblup.job.memory._FEWEST_MAPPED", 20)
    monkeypatch.setattr("canonblup.job.memory._CROWDING", 1 << 40)
    assert_identical(canonblup.run(on_s3[0], **on_s3[1]), lake[1])


@slow
def test_the_driver_carries_the_rows_of_workers_that_cannot_reach_each_other(
    cluster, workers, lake, monkeypatch
):
    monkeypatch.setattr("canonblup.engine.cluster._PEER_SHARE", 0.01)
    nowhere = property(lambda _: "an actor that no worker has", lambda *_: None)
    monkeypatch.setattr("canonblup.engine.workers.Worker.key", nowhere)
    with at_line("the driver carries", lambda: None):
        assert_identical(canonblup.run(lake[0], scheduler=cluster.address, **OPTIONS), lake[1])


@slow
def test_workers_that_may_only_read_the_store_still_solve(cluster, workers, tmp_path, caplog):
    def deny(denied):
        def open_to_read(file, mode="rb"):
            assert mode == "rb"
            return open(file.url, mode)

        Location.as_written = getattr(Location, "as_written", Location.open)
        Location.open = open_to_read if denied else Location.as_written

    def rerun(store, scheduler):
        herd = population(2, ["gaps"])
        herd.run(store=store, chunk_rows=12, scheduler=scheduler)
        del herd.records[-3:]
        return herd.run(store=store, chunk_rows=12, scheduler=scheduler)

    with cluster.client() as client:
        client.run(deny, True)
        try:
            found = rerun(tmp_path / "a", cluster.address)
        finally:
            client.run(deny, False)
    assert_identical(found, rerun(tmp_path / "b", None))
    assert found.summary["engine"]["driver_bytes"]
    assert "Workers cannot write to the store" in caplog.text


@slow
def test_a_paused_worker_still_does_its_tasks(cluster, workers, lake, monkeypatch):
    def set_status(dask_worker, name):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = type(dask_worker.status)[name]

    with cluster.client() as client:
        with at_line("Stage: publish", lambda: client.run(set_status, name="paused")):
            monkeypatch.setattr("canonblup.engine.workers._STUCK", 0.1)
            found = canonblup.run(lake[0], scheduler=cluster.address, **OPTIONS)
        client.run(set_status, name="running")
    assert_identical(found, lake[1])


def kill(cluster, address):
    log = next(f for f in cluster.folder.glob("worker-*.log") if address + "\n" in f.read_text())
    cluster.processes[int(log.stem.split("-")[1])].kill()


@cases("step", STEPS, quick=[STEPS.index("write-records")])
def test_a_worker_may_die_in_any_step(cluster, workers, lake, on_s3, monkeypatch, step):
    monkeypatch.setattr("canonblup.io.store.scratch._SMALL", 0)
    with at_step(monkeypatch, step, lambda worker: kill(cluster, worker.address)):
        found = canonblup.run(on_s3[0], scheduler=cluster.address, **on_s3[1])
    assert_identical(found, lake[1])


@slow
@pytest.mark.parametrize("stage", ["solve", "reliability"])
def test_a_worker_may_die_with_its_partitions(cluster, workers, bucket, stage):
    herd, options = population(4, ["gaps", "maternal"], animals=60), {"reliability": "approximate"}
    with at_line(f"Stage: {stage}", workers[-1].kill):
        found = herd.run(scheduler=cluster.address, out=bucket, chunk_rows=12, **options)
    assert_identical(found, herd.run(chunk_rows=12, **options))


@slow
@pytest.mark.parametrize("stage", STAGES)
def test_a_worker_may_join_in_any_stage(cluster, workers, lake, on_s3, stage):
    def join():
        workers.append(cluster.worker())
        cluster.await_workers(len(workers))
        with cluster.client() as client:
            wait_for(lambda: all(held(client).values()))

    with at_line(f"Stage: {stage}", join):
        found = canonblup.run(on_s3[0], scheduler=cluster.address, **on_s3[1])
    workers[-1].kill()
    workers[-1].wait()
    assert_identical(found, lake[1])


@slow
@pytest.mark.parametrize("stage", STAGES)
def test_the_driver_may_be_killed_in_any_stage(cluster, workers, lake, on_s3, s3, stage):
    model, options = on_s3
    flags = "--out", options["out"], "--chunk-rows", 32, "--tolerance", 1e-5
    with stopped_at(f"Stage: {stage}", model, *flags, "--scheduler", cluster.address) as driver:
        driver.send_signal(signal.SIGKILL)
        driver.wait()
    s3.rm(f"{options['out']}/store/canonblup.lock")  # as its message advises, not to wait for it
    found = canonblup.run(model, scheduler=cluster.address, **options)
    assert found.problems.drop("file").equals(lake[1].problems.drop("file"))
    ours, theirs = found.breeding_values, lake[1].breeding_values
    assert ours["animal"].equals(theirs["animal"])
    for name, deviation in found.summary["genetic_sd"].items():
        assert (ours[name] - theirs[name]).abs().max() < 2e-3 * deviation
    assert pl.read_parquet(s3.cat(f"{options['out']}/breeding_values.parquet")).equals(ours)


@slow
def test_a_worker_may_join_where_another_holds_only_tiles(cluster, workers, lake):
    """With one chunk, a site has tiles of genotypes and no partition of animals."""
    local = canonblup.run(lake[0])

    def join():
        cluster.worker()
        wait_for(lambda: any("joined" in line for line in lines))

    with at_line("Pass 3", join) as lines:
        assert_identical(canonblup.run(lake[0], scheduler=cluster.address), local)
    assert sum("Dealt" in line for line in lines) == 2


@slow
def test_a_worker_that_is_lost_while_it_is_checked_is_not_used(cluster, workers, lake, monkeypatch):
    ask, lost = Workers.ask, []

    async def lose_after_the_check(self, worker, method, *arguments):
        outcome = await ask(self, worker, method, *arguments)
        if method.__name__ == "can_write" and not lost:
            lost.append(worker)
            kill(cluster, worker.address)
            await worker.lost
        return outcome

    monkeypatch.setattr(Workers, "ask", lose_after_the_check)
    with at_line("Stage: publish", lambda: None) as lines:
        assert_identical(canonblup.run(lake[0], scheduler=cluster.address, **OPTIONS), lake[1])
    assert lost
    assert not any("again" in line for line in lines)


@slow
def test_a_scheduler_that_is_lost_during_the_ingest_is_named(lake, tmp_path):
    def lose():
        doomed.scheduler.kill()
        doomed.scheduler.wait()

    with (
        Cluster(tmp_path) as doomed,
        at_line("Stage: ingest", lose),
        pytest.raises(InputError, match="Lost the Dask scheduler"),
    ):
        canonblup.run(lake[0], scheduler=doomed.address)
