"""The cluster recipe on a real SLURM."""

import os
import shutil
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import trustme
from clusters import wait_for
from recipes import command, recipe, summary, values
from slurm import listening, running_slurm
from tiers import slow

import canonblup

pytestmark = slow
pytest.importorskip("dask_jobqueue")

# A run notices the loss of its scheduler after a third of this.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "12s"}


@pytest.fixture(scope="module")
def daemons():
    with running_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(daemons):
    yield daemons
    daemons.clear()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return Path(canonblup.simulate(animals=600, out=tmp_path_factory.mktemp("lake"), traits=2))


@pytest.fixture
def start(slurm, model, tmp_path):
    @contextmanager
    def started(*options, queue="short", model=model, **environment):
        arguments = [model, "--out", "out", "--slurm", queue, "--interface", "lo", *options]
        # A process inherits an ignored SIGINT, as from a shell that runs the tests behind it.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        with (tmp_path / "log").open("w") as log:
            run = psutil.Popen(
                command("cluster", *arguments),
                stdout=log,
                stderr=log,
                cwd=tmp_path,
                env=slurm.environment | environment,
            )
        signal.signal(signal.SIGINT, before)
        run.log = tmp_path / "log"
        try:
            yield run
        finally:
            if run.poll() is None:
                run.kill()
                run.wait()

    return started


@pytest.fixture
def ended(slurm):
    def output(run, status):
        """Long before --wait is over, and with no job left."""
        assert run.wait(120) == status, run.log.read_text()
        assert set(slurm.jobs().values()) <= {"COMPLETING"}
        wait_for(lambda: slurm.processes() == slurm.daemons, 30)
        assert "Traceback" not in run.log.read_text()
        return run.log.read_text()

    return output


def await_workers(folder, count=1):
    def registered():
        return sum("Registered to" in log.read_text() for log in folder.glob("slurm-*.out"))

    wait_for(lambda: registered() >= count)


def certificates(folder):
    authority, prefix = trustme.CA(), "DASK_DISTRIBUTED__COMM__TLS__"
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        folder / "own.pem"
    )
    roles = ("SCHEDULER", "WORKER", "CLIENT")
    own = {f"{prefix}{role}__CERT": str(folder / "own.pem") for role in roles}
    return own | {f"{prefix}CA_FILE": str(folder / "ca.pem")}


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_the_jobs_give_the_local_answer(slurm, start, ended, model, tmp_path, protocol):
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(tmp_path / "own")]))
    tls = certificates(tmp_path) if protocol == "tls" else {}
    hosts, paths = set(), set()
    with start(PYTHONPATH=path, **tls) as run:

        def watched():
            with suppress(psutil.Error):
                processes = slurm.processes()
                hosts.update(listening([run, *processes]))
                workers = [p for p in processes if p not in slurm.daemons and listening([p])]
                paths.update(worker.environ().get("PYTHONPATH") for worker in workers)
            return run.poll() is not None

        wait_for(watched)
        assert "Evaluated 600 animals" in ended(run, 0)
    assert hosts == {"127.0.0.1", slurm.address}
    assert paths == {path}
    logs = [log.read_text() for log in tmp_path.glob("slurm-*.out")]
    assert len(logs) == 2
    assert any(f"Start worker at: {protocol}://127.0.0.1" in " ".join(log.split()) for log in logs)
    assert summary(tmp_path / "out")["engine"]["driver_bytes"] > 0
    assert values(tmp_path / "out").equals(canonblup.run(model).breeding_values)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_cancels_the_waiting_jobs(slurm, start, ended, name):
    with start(queue="closed") as run:
        wait_for(lambda: len(slurm.jobs()) == 2)
        with pytest.raises(psutil.TimeoutExpired):
            run.wait(4)  # by when it has read the data, and only waits
        run.send_signal(signal.Signals[name])
        assert f"Stopped by {name}" in ended(run, 128 + signal.Signals[name])


def test_an_interrupted_run_cancels_its_running_jobs_and_resumes(start, ended, model, tmp_path):
    with start() as run:
        await_workers(tmp_path)
        run.send_signal(signal.SIGINT)
        run.send_signal(signal.SIGINT)
        ended(run, 130)
    assert not (tmp_path / "out" / "summary.json").exists()
    with start() as run:
        ended(run, 0)
    assert values(tmp_path / "out").equals(canonblup.run(model).breeding_values)


def test_running_jobs_end_when_the_recipe_is_killed(slurm, start, tmp_path):
    with start("--workers", 1) as run:
        await_workers(tmp_path)
        assert list(slurm.jobs().values()) == ["RUNNING"]
        run.kill()
    wait_for(lambda: not slurm.jobs())


def test_bad_input_cancels_the_jobs(start, ended, model):
    bad = model.with_name("bad.toml")
    bad.write_text(model.read_text().replace('"herd"', '"flock"'))
    with start(queue="closed", model=bad) as run:
        assert "flock" in ended(run, 2)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--slurm", "long"], ["long refused 2 of 2 jobs", "Invalid partition", "scontrol show"]),
        (["--worker-memory", "900GB"], ["short refused 2 of 2 jobs", "Memory specification"]),
        (["--walltime", "99:00:00"], ["PENDING (PartitionTimeLimit)", "Lower --walltime"]),
        (["--slurm", "closed", "--wait", 4], ["is PENDING", "Raise --wait"]),
        (["--interface", "none0"], ["'none0' is not a valid", "Check --interface"]),
    ],
    ids=["queue", "memory", "walltime", "wait", "interface"],
)
def test_a_queue_that_gives_no_worker_is_explained(start, ended, options, said):
    with start(*options, **IMPATIENT) as run:
        output = ended(run, 2)
    for words in said:
        assert words in output


def test_jobs_that_fail_are_not_waited_for(start, ended, tmp_path):
    with start(DASK_JOBQUEUE__SLURM__PYTHON=str(tmp_path / "absent"), **IMPATIENT) as run:
        output = ended(run, 2)
    assert "is FAILED" in output
    assert "slurm-JOB.out" in output
    assert "absent" in next(tmp_path.glob("slurm-*.out")).read_text()


def test_the_run_goes_on_if_only_some_jobs_are_refused(slurm, start, ended, tmp_path):
    """As under a limit on a user's jobs. The second is sent to a queue that does not exist."""
    real = shutil.which("sbatch", path=slurm.environment["PATH"])
    (tmp_path / "sbatch").write_text(
        f'#!/bin/sh\nmkdir first 2>/dev/null || set -- -p none "$@"\nexec {real} "$@"\n'
    )
    (tmp_path / "sbatch").chmod(0o755)
    with start(PATH=f"{tmp_path}{os.pathsep}{slurm.environment['PATH']}") as run:
        output = ended(run, 0)
    assert "Warning: The queue short refused 1 of 2 jobs" in output
    assert "Evaluated 600 animals" in output


def test_a_machine_without_sbatch_is_named(tmp_path):
    arguments = ["model.toml", "--out", tmp_path / "out", "--slurm", "short", "--interface", "lo"]
    done = recipe("cluster", *arguments, status=2, env=os.environ | {"PATH": str(tmp_path)})
    assert "--slurm needs sbatch and scancel on the PATH" in done.stderr
