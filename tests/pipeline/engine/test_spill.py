"""Partitions on disk give the answer of those in memory, to the bit."""

import errno
import os

import dask.config
import numpy as np
import pytest
from tiers import cases

import canonblup
from canonblup.engine.spill import SpillFile, SpillingPartition
from canonblup.solvers.partitions.partition import Key
from populations import population

FEATURES = ("gaps", "trait_effects", "covariates", "weights", "random", "groups", "maternal")
HERD = population(5, FEATURES, animals=60)
TIGHT = {"chunk_rows": 12, "memory": "45kB"}


@cases(
    "options",
    [
        {},
        {"method": "jacobi", "tolerance": 1e-2},
        {"method": "block"},
        {"reduced": True},
        {"reliability": "approximate"},
        {"trait_models": "blocks"},
    ],
    quick=[0],
    ids=str,
)
def test_every_method_gives_the_same_bits(options, monkeypatch):
    kept = HERD.run(chunk_rows=12, **options)
    monkeypatch.setattr("canonblup.stages.partition.require_memory", lambda *_, **__: 0)
    spilled = HERD.run(chunk_rows=12, **options)
    assert kept.summary["engine"]["spilled_bytes"] == 0 < spilled.summary["engine"]["spilled_bytes"]
    assert spilled.breeding_values.equals(kept.breeding_values)
    assert spilled.effects.equals(kept.effects)


def test_a_smaller_budget_spills_more():
    # With several threads, the order in which partitions finish decides which of them stay.
    budgets = ("45kB", "80kB", "1GB")
    results = [HERD.run(chunk_rows=12, memory=memory, workers=1) for memory in budgets]
    most, some, none = (result.summary["engine"]["spilled_bytes"] for result in results)
    assert most > some > none == 0
    assert all(result.breeding_values.equals(results[0].breeding_values) for result in results)
    assert HERD.error(results[0].breeding_values) < 1e-3


def test_a_full_disk_is_named_and_the_store_stays_usable(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(os, "pwrite", full)
        with pytest.raises(canonblup.InputError, match=rf"{tmp_path}.*spill.*disk is full"):
            HERD.run(store=tmp_path, **TIGHT)
    again = HERD.run(store=tmp_path, **TIGHT)
    assert again.summary["chunks"]["reused"] > 0
    assert HERD.error(again.breeding_values) < 1e-3


def test_dasks_temporary_directory_takes_the_spill(tmp_path):
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "absent")}),
        pytest.raises(canonblup.InputError, match="absent: cannot spill"),
    ):
        HERD.run(**TIGHT)


def test_the_file_does_not_grow_with_the_rounds(tmp_path):
    disk = SpillFile(str(tmp_path))
    partition = SpillingPartition(None, disk)
    partition[Key("x")], sizes = np.zeros(1000), set()
    for _ in range(5):
        partition.edit(Key("x"))[:] += 1
        partition.spill()
        sizes.add(disk.size)
    assert partition[Key("x")].tolist() == [5] * 1000
    assert len(sizes) == 1
    assert not list(tmp_path.iterdir())
    disk.close()
