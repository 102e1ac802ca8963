"""The commands as a user meets them."""

import json
import os
import pty
import re
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from tiers import slow

import canonblup
from populations import population

ROOT = Path(__file__).resolve().parents[3]


def test_run_publishes_the_tables_and_the_summary(cli, tmp_path):
    case = population(1, ["gaps", "lacking", "confounded"], animals=45)
    done = cli("run", case.write(tmp_path), "--out", tmp_path / "out", "--csv", "--chunk-rows", 10)
    assert done.returncode == 0, done.stderr
    assert re.search(r"Pass 2: residual", done.stderr)
    assert "\x1b" not in done.stderr

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    tables = {
        name: pl.read_parquet(tmp_path / f"out/{name}.parquet")
        for name in ("breeding_values", "effects", "problems")
    }
    assert tables["breeding_values"]["animal"].to_list() == [row["animal"] for row in case.pedigree]
    assert case.error(tables["breeding_values"]) < 1e-3
    assert tables["effects"].columns == ["effect", "level", "trait", "estimate"]
    lacking = [
        k + 2 for k, r in enumerate(case.records) if r["herd"] is None and (r["y1"] or r["y2"])
    ]
    assert tables["problems"].select("file", "row").unique().sort("row").rows() == [
        ("records.csv", row) for row in lacking
    ]
    assert pl.read_csv(tmp_path / "out/breeding_values.csv").equals(tables["breeding_values"])
    assert summary["converged"] is True
    assert summary["animals"] == 45
    assert summary["records"] == len({id(record) for record, _ in case.dense().observations})
    assert summary["chunks"]["written"] > 4
    assert {"ingest", "pedigree", "chunks", "solve", "publish"} <= set(summary["seconds"])
    assert set(summary["fingerprints"]["records"]) == {"records.csv"}


@slow
def test_a_terminal_shows_stage_pass_and_residual(tmp_path):
    command = [
        sys.executable,
        "-m",
        "canonblup",
        "run",
        population(1).write(tmp_path),
        "--out",
        tmp_path,
    ]
    screen, terminal = pty.openpty()
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        # Linux ends a terminal's output with an error, not with an empty read.
        with open(screen, "rb", buffering=0) as reader, suppress(OSError):
            while piece := reader.read(1 << 16):
                shown += piece
    assert process.returncode == 0
    assert re.search(rb"solve: pass \d+: residual", shown)


def test_failures_have_their_status_and_leave_the_earlier_result(cli, tmp_path):
    case, out = population(2, ["gaps"]), tmp_path / "out"
    model = case.write(tmp_path)
    canonblup.run(model, out=out)
    before = {path: path.read_bytes() for path in out.iterdir() if path.is_file()}

    slow = cli("run", model, "--out", out, "--store", tmp_path / "new", "--max-passes", 3)
    assert slow.returncode == 3
    assert "Did not converge in 3 passes" in slow.stderr
    case.records[4]["y1"] = "heavy"
    bad = cli("run", case.write(tmp_path), "--out", out)
    assert bad.returncode == 2
    assert re.search(r"records\.csv.*\b6\b.*'heavy'", bad.stderr)
    assert "Traceback" not in slow.stderr + bad.stderr
    assert before == {path: path.read_bytes() for path in out.iterdir() if path.is_file()}


def test_a_tolerance_beyond_rounding_ends_soon():
    with pytest.raises(canonblup.NotConvergedError, match=r"in \d{1,3} passes: rounding"):
        population(2, ["gaps"]).run(tolerance=1e-30)


def test_help_loads_no_numerical_library():
    code = "import sys, canonblup.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "polars", "pyarrow", "dask"} & set(loaded)


@slow
def test_demo_recovers_the_true_values(cli, tmp_path):
    done = cli("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"trait1\W+50,000\W+(0\.\d\d)", done.stdout)[1]) > 0.75
    folder = tmp_path / "canonblup-demo"
    both = pl.read_parquet(folder / "results/breeding_values.parquet")
    both = both.join(pl.read_parquet(folder / "true_values"), on="animal")
    assert np.polyfit(both["trait1"], both["trait1_right"], 1)[0] == pytest.approx(1, abs=0.1)


@slow
def test_simulation_is_seeded_selected_and_cut_into_regions(tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.commands.simulation.command._REGION", 400)
    model = canonblup.simulate(animals=951, out=tmp_path / "a", seed=3)
    canonblup.simulate(animals=2000, out=tmp_path / "b", seed=4)
    canonblup.simulate(animals=951, out=tmp_path / "b", seed=3)
    first, second = (pl.read_parquet(tmp_path / name / "records") for name in "ab")
    assert first.equals(second)
    assert 0.4 < first["trait3"].null_count() / 951 < 0.6

    truth = pl.read_parquet(tmp_path / "a/true_values").join(first["animal", "year"], on="animal")
    assert truth.select(pl.corr("year", "trait1")).item() > 0.2
    assert set(canonblup.run(model).breeding_values["animal"]) == set(truth["animal"])


def test_simulation_spares_a_users_files(tmp_path):
    (tmp_path / "model.toml").write_text("mine")
    with pytest.raises(canonblup.InputError, match="empty folder"):
        canonblup.simulate(animals=100, out=tmp_path)
    assert (tmp_path / "model.toml").read_text() == "mine"


def test_the_wheel_lists_every_package():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for package, folder in setup["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert found == set(setup["packages"])


@pytest.mark.parametrize("command", [[], ["run"], ["predict"], ["simulate"]])
def test_the_help_shows_no_types_of_python(cli, command):
    shown = cli(*command, "--help").stdout
    assert "--help" in shown
    assert not [word for word in ("<bool>", "<str>", "<int>", "<list") if word in shown]
