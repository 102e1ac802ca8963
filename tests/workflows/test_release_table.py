"""The scheduled recipe appends each release to a Delta table: whole, and once."""

import fcntl
import importlib.util
import io
import os
import re
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import fsspec
import polars as pl
import psutil
import pyarrow as pa
import pytest
from clusters import wait_for
from pyarrow.fs import FSSpecHandler, PyFileSystem, SubTreeFileSystem
from recipes import WORKFLOWS, command, recipe, spoil, values
from s3_server import KEYS
from tiers import cases, slow

import canonblup

deltalake = pytest.importorskip("deltalake")

ROWS = 50

# The recipe, which kills itself at a point of its append.
DYING = """
import os, runpy, signal, sys
import deltalake, pyarrow as pa

point, write = sys.argv.pop(1), deltalake.write_deltalake

def reach(here):
    if here == point:
        os.kill(os.getpid(), signal.SIGKILL)

def dying(table, rows, **options):
    def batches():
        for batch in rows:
            yield batch[:20]
            reach("during")
            yield batch[20:]

    reach("before")
    write(table, pa.RecordBatchReader.from_batches(rows.schema, batches()), **options)
    reach("after")

deltalake.write_deltalake = dying
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def killed(point, *arguments):
    line = [sys.executable, "-c", DYING, point, *command("scheduled", *arguments)[1:]]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == -signal.SIGKILL, done.stderr


@pytest.fixture(scope="module")
def scheduled():
    spec = importlib.util.spec_from_file_location("scheduled", WORKFLOWS / "scheduled.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(params=["folder", pytest.param("s3", marks=slow)])
def table(request, tmp_path):
    if request.param == "s3":
        return f"{request.getfixturevalue('bucket')}/values"
    return str(tmp_path / "the lake" / "values")


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def model(tmp_path):
    return Path(canonblup.simulate(animals=600, out=tmp_path / "lake", traits=2))


def evaluation(root, day, **traits):
    """A dated folder, as the recipe leaves it."""
    folder = root / f"2030-01-{day:02}T020000.000000Z"
    folder.mkdir(parents=True)
    frame = pl.DataFrame({"animal": [f"a{k}" for k in range(ROWS)]})
    frame.with_columns(**traits).write_parquet(folder / "breeding_values.parquet")
    (folder / "summary.json").write_text("{}")
    return folder


def accepting(folder, table):
    return ["model.toml", folder.parent, "--table", table, "--accept", folder.name]


def opened(table):
    options = {"aws_allow_http": "true"} if table.startswith("s3:") else None
    return deltalake.DeltaTable(table, storage_options=options)


def read(table):
    """What a reader of the lake sees."""
    try:
        delta = opened(table)
    except deltalake.exceptions.TableNotFoundError:
        return pl.DataFrame(schema={"release": pl.String})
    # The library's own reader holds the GIL, which the S3 server in this process needs.
    remote = {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]} if table.startswith("s3:") else {}
    system, path = fsspec.url_to_fs(table, use_listings_cache=False, **remote)
    files = SubTreeFileSystem(path, PyFileSystem(FSSpecHandler(system)))
    return pl.DataFrame(delta.to_pyarrow_dataset(filesystem=files).to_table())


def assert_holds(table, *folders):
    found = read(table)
    assert Counter(found["release"]) == {folder.name: len(values(folder)) for folder in folders}
    for folder in folders:
        rows, expected = found.filter(release=folder.name), values(folder)
        assert rows.select(expected.columns).sort("animal").equals(expected.sort("animal"))


def test_a_release_is_appended_when_the_values_change(scheduled, root, table):
    days = [evaluation(root, day, milk=milk) for day, milk in enumerate([1.0, 1.0, 2.0, 1.0], 1)]
    for folder in days:
        scheduled.append(folder, table)
        opened(table).create_checkpoint()
    for folder in days:
        scheduled.append(folder, table)
    assert_holds(table, days[0], days[2], days[3])
    assert opened(table).version() == 2


def test_an_older_evaluation_can_be_released_late(scheduled, root, table):
    held, newer = evaluation(root, 1, milk=1.0), evaluation(root, 2, milk=2.0)
    for folder in (newer, held, newer, held):
        scheduled.append(folder, table)
    assert_holds(table, held, newer)


def test_traits_come_and_go(scheduled, root, table):
    days = [
        evaluation(root, 1, milk=1.0),
        evaluation(root, 2, **{"fat (%)": 3.0, "milk": 2.0, "genotyped": True}),
        evaluation(root, 3, milk=4.0),
    ]
    for folder in days:
        scheduled.append(folder, table)
    assert_holds(table, *days)
    assert set(read(table).drop_nulls("fat (%)")["release"]) == {days[1].name}


def test_the_values_come_in_batches(scheduled, root, monkeypatch):
    monkeypatch.setattr(scheduled, "BATCH_ROWS", 20)
    rows = scheduled.release_rows(evaluation(root, 1, milk=1.0), None)
    assert [len(batch) for batch in rows] == [20, 20, 10]


@pytest.mark.parametrize("rival_milk", [1.0, 2.0], ids=["same", "other"])
@pytest.mark.parametrize("exists", [False, True], ids=["new", "old"])
def test_a_rival_commits_first(scheduled, root, table, monkeypatch, exists, rival_milk):
    """A scheduler with another ROOT commits while this one writes its rows."""
    earlier = [evaluation(root, 1, milk=0.0)] if exists else []
    for folder in earlier:
        scheduled.append(folder, table)
    rival, own = evaluation(root / "other", 2, milk=rival_milk), evaluation(root, 3, milk=1.0)
    release_rows = scheduled.release_rows

    def overtaken(*arguments):
        monkeypatch.setattr(scheduled, "release_rows", release_rows)
        scheduled.append(rival, table)
        return release_rows(*arguments)

    monkeypatch.setattr(scheduled, "release_rows", overtaken)
    scheduled.append(own, table)
    assert_holds(table, *earlier, rival, *[own] * (rival_milk != 1.0))


@slow
def test_two_writers_create_the_table_at_once(scheduled, root, table, monkeypatch):
    folder, write = evaluation(root, 1, milk=1.0), deltalake.write_deltalake

    def overtaken(table_or_uri, rows, **options):
        def batches():
            recipe("scheduled", *accepting(folder, table))
            yield from rows

        write(table_or_uri, pa.RecordBatchReader.from_batches(rows.schema, batches()), **options)

    monkeypatch.setattr(deltalake, "write_deltalake", overtaken)
    scheduled.append(folder, table)
    assert_holds(table, folder)


@cases("point", ["before", "during", "after"], quick=[2])
@cases("exists", [False, True], quick=[1], ids=["new", "old"])
def test_a_killed_append_is_whole_or_absent_and_is_made_good(scheduled, root, table, point, exists):
    earlier = [evaluation(root, 1, milk=0.0)] if exists else []
    for folder in earlier:
        scheduled.append(folder, table)
    lost, following = evaluation(root, 2, milk=1.0), evaluation(root, 3, milk=2.0, fat=1.0)
    killed(point, *accepting(lost, table))
    assert_holds(table, *earlier, *[lost] * (point == "after"))
    recipe("scheduled", *accepting(following, table))
    assert_holds(table, *earlier, lost, following)


@slow
@pytest.mark.parametrize("arrives", [False, True])
def test_a_kill_while_the_commit_is_on_its_way(root, server, s3, bucket, monkeypatch, arrives):
    folder, table = evaluation(root, 1, milk=1.0), f"{bucket}/values"

    def kill(request):
        if request["REQUEST_METHOD"] == "PUT" and "_delta_log" in request["PATH_INFO"]:
            request["wsgi.input"] = io.BytesIO(
                request["wsgi.input"].read(int(request["CONTENT_LENGTH"]))
            )
            run.kill()
            return None if arrives else ("500 Internal Server Error", "InternalError")

    with monkeypatch.context() as patch:
        patch.setattr(server, "failure", kill)
        with subprocess.Popen(command("scheduled", *accepting(folder, table))) as run:
            assert run.wait(60) == -signal.SIGKILL
    assert s3.glob(f"{table}/release=*/*.parquet")
    if arrives:
        wait_for(lambda: len(read(table)))
    assert_holds(table, *[folder] * arrives)
    recipe("scheduled", *accepting(folder, table))
    assert_holds(table, folder)


@slow
def test_a_refused_append_is_made_good(root, server, bucket, monkeypatch):
    first, second = evaluation(root, 1, milk=1.0), evaluation(root, 2, milk=2.0)
    table = f"{bucket}/values"
    with monkeypatch.context() as patch:
        patch.setattr(server, "refusal", "AccessDenied")
        said = recipe("scheduled", *accepting(first, table), status=5).stderr
        recipe("scheduled", *accepting(second, table), status=5)
    assert f"cannot append {first} to {table}" in said
    assert "Check --table" in said
    assert KEYS["AWS_ACCESS_KEY_ID"] not in said
    assert (root / "latest").resolve() == first
    recipe("scheduled", *accepting(second, table))
    assert_holds(table, first, second)


@pytest.mark.parametrize(("trait", "other"), [("Release", "release"), ("Milk", "milk")])
def test_a_clash_of_columns_is_refused(scheduled, root, table, capsys, trait, other):
    scheduled.append(first := evaluation(root, 1, milk=1.0), table)
    with pytest.raises(SystemExit, match="5"):
        scheduled.append(evaluation(root, 2, **{trait: 2.0}), table)
    assert re.search(f"'{trait}' clashes with '{other}'.*rename", capsys.readouterr().err)
    assert_holds(table, first)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({}, "Check --table"),
        ({"delta.setTransactionRetentionDuration": "interval 1 days"}, "unset this property"),
    ],
)
def test_an_unfit_table_is_left_alone(scheduled, root, tmp_path, capsys, settings, said):
    table = str(tmp_path / "records")
    deltalake.write_deltalake(table, pa.table({"animal": ["a1"]}), configuration=settings)
    with pytest.raises(SystemExit, match="5"):
        scheduled.append(evaluation(root, 1, milk=1.0), table)
    assert said in capsys.readouterr().err
    assert opened(table).version() == 0


@slow
def test_the_table_follows_the_published_evaluations(model, root, table):
    arguments, latest = [model, root, "--table", table], root / "latest"
    both = model.read_text()
    one = re.sub(r"covariance = \[\n +\[([\d.]+),.*?\n\]", r"covariance = [[\1]]", both, flags=re.S)
    model.write_text(one.replace('    "trait2",\n', ""))
    killed("before", *arguments)
    first = latest.resolve()
    assert "trait2" not in values(first).columns
    recipe("scheduled", *arguments)
    assert latest.resolve() != first
    assert_holds(table, first)

    file, sound = spoil(model)
    recipe("scheduled", *arguments, status=4)
    assert_holds(table, first)

    sound.write_parquet(file)
    model.write_text(both)
    assert "Appended" in recipe("scheduled", *arguments).stdout
    assert "trait2" in values(latest).columns
    assert_holds(table, first, latest.resolve())


@slow
@pytest.mark.parametrize("roots", ["aa", "ab"], ids=["one root", "two roots"])
def test_two_schedulers_fire_at_once(model, root, table, roots):
    lines = [command("scheduled", model, root / name, "--table", table) for name in roots]
    runs = [subprocess.Popen(line) for line in lines]
    assert [run.wait() for run in runs] == [0, 0]
    assert len(list(root.glob("*/2*"))) == 2
    (name,) = set(read(table)["release"])
    assert_holds(table, *root.glob(f"*/{name}"))


@slow
def test_the_next_run_waits_for_the_evaluation_of_a_killed_one(model, root, tmp_path):
    arguments = [model, root, "--table", table := str(tmp_path / "values")]
    with psutil.Popen(command("scheduled", *arguments)) as run:
        wait_for((root / "pending" / "store").exists)
        (orphan,) = run.children()
        orphan.suspend()
        run.kill()
    try:
        with (root / "lock").open() as lock, pytest.raises(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    finally:
        orphan.resume()
    recipe("scheduled", *arguments)
    assert_holds(table, (root / "latest").resolve())
