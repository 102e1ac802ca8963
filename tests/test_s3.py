"""The model, the inputs, the store and the results on an S3 server that the tests start."""

import json
import logging
import os
import socket
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec.config
import polars as pl
import pytest
import tomli_w
from stopping import stopped_at

import canonblup
from canonblup.io.location import Location
from canonblup.io.store import lease
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import open_store
from populations import population

KEYS = {"AWS_ACCESS_KEY_ID": "DUMMYKEYID", "AWS_SECRET_ACCESS_KEY": "dummy/secret"}


class Server:
    """moto's S3, with a log of its requests."""

    def __init__(self):
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self.requests, self._app = [], create_backend_app("s3")
        self._turn = threading.Lock()  # S3's conditional writes are atomic; moto's are not
        self.refusal = None
        self.http = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.http.port}"

    def _serve(self, request, respond):
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        if self.refusal:
            respond("403 Forbidden", [])
            message = f"<Message>Not {KEYS['AWS_ACCESS_KEY_ID']}</Message>"
            return [f"<Error><Code>{self.refusal}</Code>{message}</Error>".encode()]
        with self._turn:
            return self._app(request, respond)

    def downloads(self):
        return [p for how, p in self.requests if how == "GET" and p.endswith((".parquet", ".csv"))]


@pytest.fixture(scope="module")
def server():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setattr(fsspec.config, "conf", {})
        settings = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
        settings |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
        for name, value in (KEYS | settings).items():
            patch.setenv(name, value)
        server = Server()
        patch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        threading.Thread(target=server.http.serve_forever, daemon=True).start()
        yield server
        server.http.shutdown()


@pytest.fixture(scope="module")
def s3(server):
    return fsspec.filesystem("s3", endpoint_url=server.endpoint, use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    url = f"s3://lake-{uuid.uuid4().hex}"
    s3.mkdir(url)
    return url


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
