"""The model, the inputs, the store and the results on an S3 server that the tests start."""

import json
import logging
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
import tomli_w
from s3_server import KEYS
from stopping import stopped_at
from tiers import cases, slow

import canonblup
from canonblup.io.location import Location
from canonblup.io.results import publishing
from canonblup.io.store import lease
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import open_store
from populations import population


@pytest.fixture
def herd():
    return population(8, ["gaps", "trait_effects"], animals=40)


def upload(s3, herd, bucket):
    model, frames = herd.copy().model, herd.frames()
    s3.pipe_file(f"{bucket}/pedigree.csv", frames["pedigree"].write_csv().encode())
    for (season,), rows in frames["records"].group_by("season"):
        with s3.open(f"{bucket}/records/season={season}/part.parquet", "wb") as file:
            rows.drop("season").write_parquet(file)
    s3.pipe_file(f"{bucket}/records/_SUCCESS", b"")
    model["pedigree"]["path"], model["records"]["path"] = "../pedigree.csv", f"{bucket}/records/"
    s3.pipe_file(f"{bucket}/models/model.toml", tomli_w.dumps(model).encode())
    return f"{bucket}/models/model.toml"


def error_at(s3, herd, out):
    return herd.error(pl.read_parquet(s3.cat_file(f"{out}/breeding_values.parquet")))


def test_first_run_reruns_and_repair(server, s3, bucket, herd, caplog):
    caplog.set_level(logging.DEBUG, "canonblup")
    model, out = upload(s3, herd, bucket), f"{bucket}/out"
    s3.pipe_file(f"{out}/store/data/mine.parquet", b"mine")
    canonblup.run(model, out=out, csv=True)
    assert error_at(s3, herd, out) < 1e-3

    server.requests.clear()
    assert canonblup.run(model, out=out).summary["reasons"] == []
    assert len(server.downloads()) == 3  # the frames that `run` returns

    row = next(row for row in herd.records if row["season"] == 1 and row["y1"])
    row["y1"] *= 1.1
    upload(s3, herd, bucket)
    chunk = s3.glob(f"{out}/store/data/canonblup-pedigree-*")[0]
    s3.pipe_file(chunk, s3.cat_file(chunk)[::-1])
    server.requests.clear()
    summary = canonblup.run(model, out=out).summary
    assert not [path for path in server.downloads() if "season=0" in path]
    assert sum(".csv" in path for path in server.downloads()) <= 1  # a look for a Parquet footer
    assert ["damaged" in summary["reasons"][0], "season=1" in summary["reasons"][1]] == [True] * 2
    assert summary["comparison"]["movers"]
    assert error_at(s3, herd, out) < 1e-3

    objects = {os.path.basename(path): s3.cat_file(path) for path in s3.find(out)}
    assert objects.pop("mine.parquet") == b"mine"
    known = {*summary["files"], "summary.json", "manifest.json", ".canonblup-files"}
    assert all(name in known or name.encode() in objects["manifest.json"] for name in objects)
    for key in KEYS.values():
        assert key not in caplog.text
        assert not any(key.encode() in content for content in objects.values())


def test_a_store_can_be_copied_between_a_disk_and_a_bucket(s3, bucket, herd, tmp_path):
    herd.run(store=tmp_path / "store", out=f"{bucket}/out")
    assert error_at(s3, herd, f"{bucket}/out") < 1e-3
    s3.put(str(tmp_path / "store"), f"{bucket}/store", recursive=True)
    assert herd.run(store=f"{bucket}/store", out=tmp_path / "out").summary["reasons"] == []
    assert herd.error(pl.read_parquet(tmp_path / "out" / "breeding_values.parquet")) < 1e-3
    s3.get(f"{bucket}/store", str(tmp_path / "back"), recursive=True)
    assert herd.run(store=tmp_path / "back").summary["reasons"] == []


@slow
def test_a_live_run_holds_the_store_and_a_killed_one_does_not(
    server, s3, bucket, herd, monkeypatch
):
    model, out = upload(s3, herd, bucket), f"{bucket}/out"
    with monkeypatch.context() as patch:  # the other way to give the settings
        patch.setenv("FSSPEC_S3_ENDPOINT_URL", server.endpoint)
        patch.setenv("FSSPEC_S3_KEY", "DUMMYKEYID")
        patch.setenv("FSSPEC_S3_SECRET", "dummy/secret")
        with stopped_at("Checkpoint", model, "--out", out):
            patch.undo()
            with pytest.raises(canonblup.InputError, match="in use by another run"):
                canonblup.run(model, out=out)
    assert s3.exists(f"{out}/store/canonblup.lock")
    assert canonblup.run(model, out=out).summary["start"] == "checkpoint"
    assert error_at(s3, herd, out) < 1e-3


def test_the_lease_of_another_machine_expires(s3, bucket, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.5)
    s3.pipe_file(f"{bucket}/canonblup.lock", b'{"owner": "dead", "machine": "other", "pid": 1}')
    with open_store(Location.of(bucket), 1):
        assert json.loads(s3.cat_file(f"{bucket}/canonblup.lock"))["owner"] != "dead"
    assert not s3.exists(f"{bucket}/canonblup.lock")


@slow
def test_one_of_several_rivals_gets_the_lease(bucket):
    rivals = [lease.Lease(Location.of(f"{bucket}/lock")) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lease.Lease.acquire, rivals)) == 1
    for rival in rivals:
        rival.release()


def test_a_run_that_lost_its_lease_changes_nothing(s3, bucket):
    theirs = f"{bucket}/data/canonblup-part-{'0' * 32}.parquet"
    with open_store(Location.of(bucket), 1) as store:
        s3.pipe_file(f"{bucket}/canonblup.lock", b'{"owner": "successor"}')
        s3.pipe_file(theirs, b"not yet committed")
        store.put("kind", "key", Entry())
        with pytest.raises(canonblup.InputError, match="lost its lock"):
            store.commit()
    assert s3.exists(theirs)
    assert s3.exists(f"{bucket}/canonblup.lock")


def refusal(call):
    with pytest.raises(canonblup.InputError) as caught:
        call()
    assert not any(key in str(caught.value) for key in KEYS.values())
    return str(caught.value)


def test_a_missing_bucket_is_named_and_not_made(s3, herd):
    for call in (
        lambda: canonblup.run("s3://absent/model.toml"),
        lambda: canonblup.run(herd.model, pedigree="s3://absent/p", records="s3://absent/r"),
        lambda: herd.run(store="s3://absent/store"),
        lambda: herd.run(out="s3://absent/out"),
    ):
        assert "there is no bucket 'absent'" in refusal(call)
    assert not s3.exists("s3://absent")


@pytest.mark.parametrize("code", ["InvalidAccessKeyId", "SignatureDoesNotMatch", "AccessDenied"])
def test_refused_keys(server, bucket, herd, monkeypatch, code):
    monkeypatch.setattr(server, "refusal", code)
    assert "Check the keys" in refusal(lambda: herd.run(out=f"{bucket}/out"))


def test_a_dead_endpoint(server, herd, monkeypatch):
    with socket.socket() as silent:  # bound, but not listening
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert "cannot reach the object store" in refusal(lambda: herd.run(out="s3://lake/out"))


def test_keys_in_a_url_are_refused_and_not_shown(server, herd):
    url = "s3://{}:{}@lake/out".format(*KEYS.values())
    assert refusal(lambda: herd.run(out=url)).startswith("s3://lake/out: a URL may not hold keys")
    assert str(Location.of("s3://lake/a@b/x?/year=1/f")) == "s3://lake/a@b/x?/year=1/f"
    assert str(Location.of("s3://lake/f.csv?X-Amz-Signature=1&b=2")) == "s3://lake/f.csv"


def listings_of(word):
    return lambda request: (
        "list-type" in request["QUERY_STRING"] and word in request["QUERY_STRING"]
    )


@pytest.mark.parametrize("path", ["records", "records/*/*.parquet", "records/**/*.parquet"])
def test_a_failed_listing_is_an_error(server, s3, bucket, herd, monkeypatch, path):
    upload(s3, herd, bucket)
    fails = listings_of("season" if path.count("*") == 2 else "records")
    monkeypatch.setattr(server, "failure", lambda r: fails(r) and ("403 No", "AccessDenied"))
    message = refusal(
        lambda: canonblup.run(herd.model, **herd.frames() | {"records": f"{bucket}/{path}"})
    )
    assert f"{bucket}/records" in message
    assert "refused access" in message


@slow
def test_throttling_is_waited_out(server, s3, bucket, herd, monkeypatch):
    model, left = upload(s3, herd, bucket), [("503 Slow Down", "SlowDown")] * 3
    monkeypatch.setattr(server, "failure", lambda r: listings_of("")(r) and left and left.pop())
    assert herd.error(canonblup.run(model).breeding_values) < 1e-3
    assert not left


def test_objects_that_mark_folders_are_no_files(s3, bucket, herd):
    model = upload(s3, herd, bucket)
    for key in ("records", "records/", "records/season=0/", "records/season=1_$folder$"):
        s3.call_s3("put_object", Bucket=bucket[5:], Key=key, Body=b"")
    result = canonblup.run(model)
    assert herd.error(result.breeding_values) < 1e-3
    assert result.summary["warnings"] == []


@cases("ledger_as_released", [False, True], quick=[0])
def test_an_outdated_large_file_goes(s3, bucket, ledger_as_released):
    folder, tags = Location.of(f"{bucket}/out"), {}
    for names in (["a.parquet", "a.csv"], ["a.parquet"]):
        with publishing(folder) as publication:
            for name in names:
                staged = publication.stage(name)
                with staged.fs.open(staged.url, "wb", block_size=5 << 20) as file:
                    file.write(bytes(5 << 20))
                    file.write(b"a second part")
                tags[name] = [staged.checksum()]
            publication.finish({})
        assert (folder / "a.parquet").checksum() != tags["a.parquet"][0]
        if ledger_as_released:
            ledger = {"a.parquet": tags | {"summary.json": []}}
            (folder / ".canonblup-files").write_whole(json.dumps(ledger).encode())
    assert not (folder / "a.csv").exists()


@cases("path", ["records", "records/*/*.parquet", "records/**/*.parquet"], quick=[0])
@pytest.mark.parametrize(
    "key", ["records//season=2/late.parquet", "records/season=1//late.parquet"]
)
def test_a_key_with_a_doubled_slash_is_named(s3, bucket, herd, path, key):
    upload(s3, herd, bucket)
    s3.call_s3("put_object", Bucket=bucket[5:], Key=key, Body=b"rows")
    tables = {"pedigree": f"{bucket}/pedigree.csv", "records": f"{bucket}/{path}"}
    assert "late.parquet has a doubled slash" in refusal(
        lambda: canonblup.run(herd.model, **tables)
    )
