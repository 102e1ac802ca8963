"""Runs that are killed, interrupted or out of space, and the runs after them."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import polars as pl
import pytest
from stopping import stopped_at
from stores import assert_tidy, published
from tiers import cases, slow

import canonblup
from canonblup.io.location import Location
from populations import population


@pytest.fixture
def updated(tmp_path):
    """A published result, and a lake that has changed since."""
    herd, out = population(5, ["gaps"], animals=40), tmp_path / "out"
    canonblup.run(herd.write(tmp_path / "lake"), out=out)
    del herd.records[-3:]
    herd.pedigree.append({"animal": "calf", "sire": "a38", "dam": "a39", "born": 2003})
    return herd, herd.write(tmp_path / "lake"), out


def resume(herd, model, out):
    summary = canonblup.run(model, out=out).summary
    assert herd.error(pl.read_parquet(out / "breeding_values.parquet")) < 1e-3
    assert not any("damaged" in warning for warning in summary["warnings"])
    assert_tidy(out)
    return summary


@cases(
    ("line", "sent", "start"),
    [
        ("Stage: fingerprint", signal.SIGKILL, "last solutions"),
        ("Reading 1 of 1 records", signal.SIGKILL, "last solutions"),
        ("Reading 1 of 1 records", signal.SIGINT, "last solutions"),
        ("Stage: pedigree", signal.SIGKILL, "last solutions"),
        ("Stage: chunks", signal.SIGKILL, "last solutions"),
        ("Checkpoint", signal.SIGKILL, "checkpoint"),
        ("Pass 5", signal.SIGINT, "checkpoint"),
        ("Pass 5", signal.SIGTERM, "checkpoint"),
        ("Stage: publish", signal.SIGKILL, "last solutions"),
        ("Since the last result", signal.SIGINT, "last solutions"),
    ],
    quick=[5, 7],
)
def test_the_same_command_resumes(updated, line, sent, start):
    herd, model, out = updated
    before = published(out)
    with stopped_at(line, model, "--out", out) as process:
        with pytest.raises(canonblup.InputError, match="in use by another run"):
            canonblup.run(model, out=out)
        process.send_signal(sent)
        assert process.wait() == (-sent if sent == signal.SIGKILL else 128 + sent)
        said = process.stderr.read()
        assert "Traceback" not in said
        assert (f"Stopped by {sent.name}. Finished work is kept" in said) == (
            sent != signal.SIGKILL
        )
    assert published(out) == before
    summary = resume(herd, model, out)
    assert summary["start"] == start
    assert summary["comparison"]["records_added"] == -3
    if start == "checkpoint":
        assert summary["chunks"]["written"] == 0


@slow
def test_a_signal_ends_a_run_that_python_cannot_interrupt(s3, bucket, updated):
    _, model, _ = updated
    with stopped_at("Pass 5", model, "--out", f"{bucket}/out", deaf=True) as process:
        assert s3.exists(f"{bucket}/out/store/canonblup.lock")
        process.terminate()
        assert process.wait() == 143
        assert "Stopped by SIGTERM" in process.stderr.read()
    assert not s3.exists(f"{bucket}/out/store/canonblup.lock")
    assert canonblup.run(model, out=f"{bucket}/out").summary["chunks"]["written"] == 0


@contextmanager
def at_each_change(action):
    """Calls `action` before and after each rename and removal of a file."""
    busy = False

    def wrapped(change):
        def act(location):
            nonlocal busy
            if not busy:
                busy = True
                try:
                    action(location)
                finally:
                    busy = False

        def call(location, *arguments):
            act(location)
            change(location, *arguments)
            act(location)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Location, "move", wrapped(Location.move))
        patch.setattr(Location, "remove", wrapped(Location.remove))
        yield


def assert_whole_or_none(out, *wholes):
    assert not (out / "summary.json").exists() or published(out) in wholes


@slow
def test_every_state_that_a_kill_can_leave(updated, tmp_path):
    herd, model, out = updated
    before, states = published(out), {}

    def keep(_):
        state = frozenset((path, path.stat().st_ino) for path in out.rglob("*"))
        if state not in states:
            states[state] = shutil.copytree(out, tmp_path / f"state{len(states)}")

    with at_each_change(keep):
        canonblup.run(model, out=out)
    assert len(states) > 20
    for state in states.values():
        assert_whole_or_none(state, before, published(out))
        resume(herd, model, state)


@cases("name", ["manifest.json", "effects.parquet", "summary.json"], quick=[0])
@pytest.mark.parametrize("call", [1, 2])
def test_ctrl_c_around_a_commit_leaves_a_whole_result(updated, name, call):
    herd, model, out = updated
    calls = []

    def interrupt(location):
        if name in location.name:
            calls.append(location)
            if len(calls) == call:
                raise KeyboardInterrupt

    with at_each_change(interrupt), pytest.raises(KeyboardInterrupt):
        canonblup.run(model, out=out)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["animals"] == pl.read_parquet(out / "breeding_values.parquet").height
    assert (summary["animals"] == 40) == (name == "manifest.json")
    resume(herd, model, out)


def test_failed_reruns_leave_the_earlier_result(updated):
    herd, model, out = updated
    before = published(out)
    with pytest.raises(canonblup.NotConvergedError):
        canonblup.run(model, out=out, max_passes=4)
    broken = herd.copy()
    broken.pedigree.append({"animal": "own", "sire": "own", "dam": None, "born": 2003})
    with pytest.raises(canonblup.InputError):
        canonblup.run(broken.write(model.parent), out=out)
    assert published(out) == before
    resume(herd, herd.write(model.parent), out)


@slow
@pytest.mark.parametrize("limit", [500, 4_000])
def test_a_limit_on_file_size_is_a_full_disk(updated, limit):
    """The first limit stops a chunk, and the second the manifest."""
    herd, model, out = updated
    before = published(out)
    limited = (
        "import resource; from canonblup.cli import main;"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); main()"
    )
    command = [sys.executable, "-B", "-c", limited, "run", model, "--out", out]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == 2, ended.stderr
    assert "the disk is full" in ended.stderr
    assert str(out) in ended.stderr.splitlines()[-1]
    assert "Traceback" not in ended.stderr
    assert published(out) == before
    assert_tidy(out)
    resume(herd, model, out)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["effects.csv", "summary.json", "canonblup-files"])
def test_a_disk_that_fills_while_results_are_staged(updated, monkeypatch, name):
    herd, model, out = updated
    before, opened = published(out), Location.open

    def full(location, mode="rb"):
        return opened(
            Location("/dev/full") if name in location.name and mode == "wb" else location, mode
        )

    with monkeypatch.context() as patch:
        patch.setattr(Location, "open", full)
        with pytest.raises(canonblup.InputError, match=f"full .{os.strerror(errno.ENOSPC)}"):
            canonblup.run(model, out=out, csv=True)
    assert published(out) == before
    assert_tidy(out)
    assert resume(herd, model, out)["comparison"]["animals_added"] == 1
