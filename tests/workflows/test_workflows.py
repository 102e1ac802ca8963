"""The recipes run as they are, on the public interface."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import psutil
import pytest
import trustme
from recipes import WORKFLOWS, command, recipe, spoil, summary, values
from tiers import slow

import canonblup


@pytest.fixture
def model(tmp_path):
    return Path(canonblup.simulate(animals=600, out=tmp_path / "lake", traits=2))


@pytest.mark.parametrize("name", ["cluster", "rerun", "scheduled"])
def test_only_the_public_interface_is_used(name):
    nodes = list(ast.walk(ast.parse((WORKFLOWS / f"{name}.py").read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    assert not [module for module in modules if module.startswith("canonblup.")]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "canonblup"}
    assert used <= set(canonblup.__all__)


@slow
def test_bad_data_stay_held_back_until_they_are_mended(model, tmp_path):
    root, latest = tmp_path / "evaluations", tmp_path / "evaluations" / "latest"
    recipe("scheduled", model, root)
    first = latest.resolve()
    assert re.match(r"\d{4}-\d\d-\d\dT", first.name)

    file, sound = spoil(model)
    held = recipe("scheduled", model, root, status=4)
    assert "trait1 has a correlation" in held.stderr
    # As if the recipe had died just after the evaluation, which is then its store's last one.
    max(root.glob("2*")).rename(root / "pending")
    assert "trait1 has a correlation" in recipe("scheduled", model, root, status=4).stderr
    assert "trait1 has a correlation" in recipe("scheduled", model, root, status=4).stderr
    assert latest.resolve() == first

    sound.head(-1).write_parquet(file)
    sound.tail(1).with_columns(pl.col("trait1") + 1).write_parquet(file.with_name("late.parquet"))
    recipe("scheduled", model, root)
    assert latest.resolve() != first
    assert summary(latest)["start"] == "last solutions"
    assert 0.999 < summary(latest)["comparison"]["traits"]["trait1"]["correlation"] < 1
    assert [store.parent for store in root.glob("2*/store")] == [latest.resolve()]
    assert len(values(first)) == 600


@slow
def test_lost_records_are_held_back_and_can_be_accepted(model, tmp_path):
    root = tmp_path / "evaluations"
    recipe("scheduled", model, root)
    min((model.parent / "records").iterdir()).unlink()
    held = recipe("scheduled", model, root, status=4)
    assert "50 records are gone" in held.stderr
    recipe("scheduled", model, root, "--accept", "pending", status=2)
    name = held.stderr.split()[-1]
    recipe("scheduled", model, root, "--accept", name)
    assert (root / "latest").resolve().name == name
    recipe("scheduled", model, root)
    assert summary(root / "latest")["passes"] == 0

    (root / "latest" / "store").rename(tmp_path / "lost")
    assert "no comparison" in recipe("scheduled", model, root, status=4).stderr


def test_a_failed_check_stops_the_schedule(model, tmp_path):
    model.write_text(model.read_text().replace('"herd"', '"flock"'))
    done = recipe("scheduled", model, tmp_path / "evaluations", status=2)
    assert "flock" in done.stdout + done.stderr
    assert os.listdir(tmp_path / "evaluations") == ["lock"]


@slow
def test_the_rerun_says_what_it_did():
    first, update, again = re.split(r"\n(?=\w)", recipe("rerun", "--animals", 600).stdout)
    assert "starting from: zero" in first
    for said in (
        "records added",
        "last solutions",
        "50 records added, 0 removed",
        "trait1: correlation 0.9",
    ):
        assert said in update
    assert "nothing to do" in again
    assert "0 chunks written" in again


@slow
def test_new_records_do_not_hide_lost_ones_from_the_gate(model, tmp_path):
    recipe("scheduled", model, tmp_path / "root")
    file = sorted((model.parent / "records").iterdir())[6]
    rows = pl.read_parquet(file)
    pl.concat([rows[3:], rows[3:7].with_columns(animal="new" + pl.col("animal"))]).write_parquet(
        file
    )
    assert "3 records are gone" in recipe("scheduled", model, tmp_path / "root", status=4).stderr


def run_watching_ports(arguments, log, **options):
    """Runs the cluster recipe, and returns the hosts on which it or its children listened."""
    hosts = set()
    with log.open("w") as output:
        run = psutil.Popen(command("cluster", *arguments), stdout=output, stderr=output, **options)
    while run.poll() is None:
        try:
            for process in (run, *run.children(recursive=True)):
                hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
            run.wait(0.3)
        except psutil.Error:
            continue
    assert "Evaluated 600 animals" in log.read_text(), log.read_text()
    return hosts


@slow
def test_the_local_cluster_gives_the_local_answer(model, tmp_path):
    hosts = run_watching_ports([model, "--out", tmp_path / "out"], tmp_path / "log")
    assert hosts == {"127.0.0.1"}
    assert values(tmp_path / "out").equals(canonblup.run(model).breeding_values)


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
@slow
@pytest.mark.parametrize("tls", [None, "given", "required"])
def test_the_slurm_option_against_a_stand_in_for_the_queue(model, tmp_path, tls):
    """`sbatch` runs the job's script on this machine, and `scancel` ends it."""
    pytest.importorskip("dask_jobqueue")
    scripts = {
        "sbatch": f'cp "$1" {tmp_path}/job; setsid bash {tmp_path}/job >/dev/null 2>&1 & echo $!',
        "scancel": 'kill -s TERM -- "-$1" 2>/dev/null; true',
        "squeue": "true",
    }
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{line}\n")
        (tmp_path / name).chmod(0o755)
    arguments = [model, "--out", tmp_path / "out", "--slurm", "short", "--workers", 1]
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    if tls:
        authority, prefix = trustme.CA(), "DASK_DISTRIBUTED__COMM__"
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
            tmp_path / "own.pem"
        )
        path[f"{prefix}TLS__CA_FILE"] = str(tmp_path / "ca.pem")
        for role in ("SCHEDULER", "WORKER", "CLIENT"):
            path[f"{prefix}TLS__{role}__CERT"] = str(tmp_path / "own.pem")
        path[f"{prefix}REQUIRE_ENCRYPTION"] = str(tls == "required")
    hosts = run_watching_ports(
        [*arguments, "--interface", "lo", "--wait", 120], tmp_path / "log", env=os.environ | path
    )
    assert hosts == {"127.0.0.1"}
    assert ("tls://127.0.0.1" in (tmp_path / "job").read_text()) == bool(tls)
    assert ("without TLS" in (tmp_path / "log").read_text()) != bool(tls)
    assert "#SBATCH -p short" in (tmp_path / "job").read_text()
    assert values(tmp_path / "out").equals(canonblup.run(model).breeding_values)


@slow
def test_a_signal_that_arrives_in_a_finaliser_still_stops_the_recipe():
    program = """if True:
        import signal, time, cluster
        class Doomed:
            def __del__(self):
                signal.raise_signal(signal.SIGTERM)
        cluster.stop_on_signals()
        try:
            Doomed()
            time.sleep(30)
        except KeyboardInterrupt as stop:
            raise SystemExit(stop.args[0])
    """
    assert subprocess.run([sys.executable, "-Bc", program], cwd=WORKFLOWS).returncode == 15
