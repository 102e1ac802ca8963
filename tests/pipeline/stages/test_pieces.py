"""What the stages' tasks share: codes that no sharing changes, scratch, and routing."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from canonblup.engine.peers import Inbox, Transfer
from canonblup.io.location import Location
from canonblup.io.store.scratch import Scratch, load
from canonblup.io.store.store import open_store
from canonblup.job.tasks import Tasks
from canonblup.solvers.kernels.threads import Threads
from canonblup.stages.ingest.codebook import write_labels
from canonblup.stages.ingest.coding import list_labels, number_labels
from canonblup.stages.routing import route


@pytest.fixture
def tasks(tmp_path, monkeypatch):
    """With all scratch in files."""
    monkeypatch.setattr("canonblup.io.store.scratch._SMALL", -1)
    with Threads(2) as threads:
        yield Tasks(threads, Scratch(Location.of(tmp_path), -1), None)


def coded(tasks, folder, waves):
    """The codes of all batches, and the book."""
    with open_store(Location.of(folder), 1) as store:
        book, found = [], []
        for wave in waves:
            listed, places = zip(
                *(list_labels([b], True, tasks.scratch) for b in wave), strict=True
            )
            numbered, new_codes = number_labels(tasks, store.files, tasks.scratch, book, listed)
            for of_batch, (at,) in zip(numbered, places, strict=True):
                codes, new = new_codes.of(of_batch)
                book = book + write_labels(store, [new])
                found += codes[at].tolist()
        return found, [label for file in book for label in store.table(file)["label"].to_pylist()]


def test_codes_depend_on_neither_the_shards_tasks_nor_the_commits(tasks, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    draws = [random.integers(400, size=size) for size in (300, 0, 5, 700, 40)]
    batches = [
        pl.Series([f"é{k}" if k % 50 else None for k in of], dtype=pl.String) for of in draws
    ]
    codes, book = coded(tasks, tmp_path / "whole", [batches])
    assert [None if code < 0 else book[code] for code in codes] == pl.concat(batches).to_list()
    assert len(book) == len({*book})
    monkeypatch.setattr("canonblup.stages.ingest.coding._IN_TASK", 30)
    assert coded(tasks, tmp_path / "shared", [batches[:1], batches[1:3], batches[3:]]) == (
        codes,
        book,
    )


def test_any_rows_of_scratch_can_be_read_alone(tasks, tmp_path):
    numbers, text = (
        np.arange(24.0).reshape(8, 3),
        pa.array([*"ab", "", "cdé", *"fghi"], "large_string"),
    )
    kept = tasks.scratch.keep(numbers, text[1:], numbers[:0])
    assert load(kept[0][2:7][1:]).tolist() == numbers[3:7].tolist()
    assert load(kept[1][1:4]).to_pylist() == ["", "cdé", "f"]
    assert load(kept[2]).shape == (0, 3)
    (tmp_path / "mine.bin").touch()
    tasks.scratch.clear()
    assert [path.name for path in tmp_path.iterdir()] == ["mine.bin"]


def test_routing_brings_rows_into_their_new_order(tasks):
    places = np.random.default_rng(0).permutation(np.append(np.arange(40), [-1] * 9))
    rows, pieces = np.arange(98.0).reshape(49, 2), [slice(0, 20), slice(20, 20), slice(20, 49)]
    sources = [(lambda at=at: (places[at], rows[at]), 250_000) for at in pieces]
    slices = route(tasks, "test", np.array([0, 13, 13, 40]), sources)
    found = np.vstack([piece.numbers(2) for piece in slices])
    assert found.tolist() == rows[np.argsort(places)[9:]].tolist()


def test_the_first_error_in_order_is_the_one_raised(tasks):
    outcomes = tasks.map("test", int, ["1", "2", "three", "four"] * 5)
    assert [next(outcomes), next(outcomes)] == [1, 2]
    with pytest.raises(ValueError, match="three"):
        next(outcomes)


def test_an_inbox_keeps_early_rows_and_drops_late_ones():
    inbox, (first, second, early) = (
        Inbox(),
        (
            Transfer(request, 0, "sums", 0, sender, None)
            for request, sender in [(4, 1), (4, 7), (5, 0)]
        ),
    )
    inbox.put([early, second, first, second])
    assert inbox.take(5) == [first, second]
    inbox.put([first])
    assert inbox.take(6) == [early]
