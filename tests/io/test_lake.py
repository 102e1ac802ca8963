"""Delta Lake and Iceberg tables, written by their own libraries, on a disk and on S3."""

import base64
import json
import logging
import shutil
import ssl
import struct
import sys
import threading
from collections import defaultdict
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import fsspec
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import trustme
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import (
    POSITIONAL_DELETE_SCHEMA,
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestContent,
    ManifestEntry,
    ManifestEntryStatus,
    ManifestWriterV2,
    write_manifest_list,
)
from pyiceberg.table.snapshots import Operation, Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, StringType
from pyroaring import BitMap
from s3_server import KEYS, Server
from test_tables import read_table
from tiers import cases, slow

import canonblup
from canonblup.io.tables.reader import Wanted
from populations import population

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Delta:
    def __init__(self, place, rows, endpoint=None, **configuration):
        self.path = f"{place}/table"
        self.options = endpoint and {"AWS_ALLOW_HTTP": "true", "AWS_ENDPOINT_URL": endpoint} | KEYS
        self.append(rows, partition_by=["pen"], configuration=configuration)

    @property
    def table(self):
        return DeltaTable(self.path, storage_options=self.options)

    def append(self, rows, **options):
        write_deltalake(self.path, rows, mode="append", storage_options=self.options, **options)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        self.table.optimize.compact()

    def version(self):
        return self.table.version()


class Iceberg:
    def __init__(self, place, rows, endpoint=None, properties=None):
        settings = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO", "s3.endpoint": endpoint}
        catalogue = SqlCatalog(
            "c", uri="sqlite:///:memory:", warehouse=place, **(settings if endpoint else {})
        )
        catalogue.create_namespace("n")
        self.path = f"{place}/table"
        self.table = catalogue.create_table(
            "n.t", rows.schema, self.path, properties=properties or {}
        )
        with self.table.update_spec() as spec:
            spec.add_identity("pen")
        self.append(rows)

    def append(self, rows):
        self.table.append(rows)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        self.table.overwrite(self.table.scan().to_arrow())

    def version(self):
        return self.table.current_snapshot().snapshot_id


@pytest.fixture
def herd():
    herd = population(3, ["gaps", "trait_effects", "lacking"], animals=50)
    for record in herd.records:
        record["pen"] = {"p0": "a b/%é", "p1": "007"}.get(record["pen"], record["pen"])
    return herd


def arrow(herd, rows=slice(None)):
    return herd.frames()["records"][rows].to_arrow(compat_level=pl.CompatLevel.oldest())


def place_of(on_s3, folder, request):
    if on_s3:
        return request.getfixturevalue("bucket"), request.getfixturevalue("server").endpoint
    return str(folder), None


def run(herd, path, **options):
    return canonblup.run(herd.model, pedigree=herd.frames()["pedigree"], records=path, **options)


@cases("on_s3", [False, True], quick=[0])
@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_the_snapshot_is_the_table(kind, on_s3, herd, tmp_path, request, caplog):
    place, endpoint = place_of(on_s3, tmp_path, request)
    lake, first = kind(place, arrow(herd, slice(30)), endpoint), herd.copy()
    first.records, first.model["records"]["version"] = herd.records[:30], lake.version()
    lake.append(arrow(herd, slice(30, None)))
    lake.delete("herd = 2")
    lake.compact()
    herd.records = [record for record in herd.records if record["herd"] != 2]
    store = tmp_path / "store"
    result = run(herd, lake.path, store=store)
    assert herd.error(result.breeding_values) < 1e-3
    assert result.summary["snapshots"]["records"][0]["version"] == lake.version()
    assert set(result.effects.filter(effect="pen")["level"]) == {"a b/%é", "007", "p2"}

    herd.records.append(herd.records[0] | {"animal": "a1", "y1": 1.0, "y2": 2.0})
    lake.append(arrow(herd, slice(-1, None)))
    caplog.set_level(logging.INFO, "canonblup")
    assert herd.error(run(herd, lake.path, store=store).breeding_values) < 1e-3
    assert "Reading 1 of" in caplog.text
    assert first.error(run(first, lake.path, store=store).breeding_values) < 1e-3
    first.model["records"]["version"] = 99
    with pytest.raises(canonblup.InputError, match="(version|snapshot) 99"):
        run(first, lake.path)


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_commit_during_a_run_does_not_disturb_it(kind, herd, tmp_path, caplog):
    lake, log = kind(str(tmp_path), arrow(herd)), logging.getLogger("canonblup")

    def commit(record):
        if record.getMessage() == "Stage: ingest":
            lake.delete("herd < 3")
        return True

    caplog.set_level(logging.INFO, "canonblup")
    before = lake.version()
    log.addFilter(commit)
    try:
        result = run(herd, lake.path)
    finally:
        log.removeFilter(commit)
    assert result.summary["snapshots"]["records"][0]["version"] == before != lake.version()
    assert herd.error(result.breeding_values) < 1e-3


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_table_is_never_listed(kind, herd, tmp_path, monkeypatch):
    lake = kind(str(tmp_path / "lake"), arrow(herd))
    lake.compact()
    inner = "data" if kind is Iceberg else "pen=007"
    for path in ("table/**/*.parquet", f"table/{inner}", "**/*.parquet", f"*/{inner}/*"):
        with pytest.raises(canonblup.InputError, match="belongs to the .* table"):
            run(herd, f"{tmp_path}/lake/{path}")
    (tmp_path / "lake/table/late.csv").touch()
    moved = shutil.move(tmp_path / "lake", tmp_path / "moved")
    for path in (moved, f"{moved}/*", f"{moved}/table/**"):
        result = run(herd, path)
        assert herd.error(result.breeding_values) < 1e-3
        assert "late.csv" in result.summary["warnings"][0]
    extra = kind.__name__.lower()
    monkeypatch.setitem(sys.modules, f"canonblup.io.sources.{extra}", None)
    with pytest.raises(canonblup.InputError, match=rf"canonblup\[{extra}\]"):
        run(herd, moved)


def commit_by_hand(lake, change):
    """For what other engines write, and deltalake only reads."""
    log = lake.table.version() + 1
    first = open(f"{lake.path}/_delta_log/{0:020}.json").read().splitlines()  # noqa: SIM115
    actions = [new for line in first for new in change(json.loads(line))]
    with open(f"{lake.path}/_delta_log/{log:020}.json", "w") as file:
        file.write("\n".join(map(json.dumps, actions)))


def z85(content):
    b85 = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
    z = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    return base64.b85encode(content, pad=True).translate(bytes.maketrans(b85, z)).decode()


def test_delta_deletion_vectors_are_applied(herd, tmp_path):
    lake = Delta(tmp_path, arrow(herd), **{"delta.enableDeletionVectors": "true"})
    run(herd, lake.path, store=tmp_path / "store")
    content = struct.pack("<IQI", 1681511377, 1, 0) + BitMap([0, 2]).serialize()
    vector = {"storageType": "i", "pathOrInlineDv": z85(content), "cardinality": 2}

    def delete(action):
        if (add := action.get("add")) and add["partitionValues"]["pen"] == "007":
            gone = pl.read_parquet(f"{lake.path}/{add['path']}")["animal"][[0, 2]]
            herd.records = [record for record in herd.records if record["animal"] not in gone]
            yield {"remove": {"path": add["path"], "dataChange": True}}
            yield {"add": add | {"deletionVector": vector | {"sizeInBytes": len(content)}}}

    before = len(herd.records)
    commit_by_hand(lake, delete)
    assert len(herd.records) == before - 2
    assert herd.error(run(herd, lake.path, store=tmp_path / "store").breeding_values) < 1e-3


@pytest.mark.parametrize("mode", ["name", "id"])
def test_delta_columns_are_followed_through_a_renaming(herd, tmp_path, mode):
    swap = {"y1": "y2", "y2": "y1"}
    lake = Delta(tmp_path, arrow(herd).rename_columns(swap), **{"delta.columnMapping.mode": mode})
    run(herd, lake.path, store=tmp_path / "store")

    def rename(action):
        if table := action.get("metaData"):
            schema = json.loads(table["schemaString"])
            for field in schema["fields"]:
                field["name"] = swap.get(field["name"], field["name"])
            yield {"metaData": table | {"schemaString": json.dumps(schema)}}

    commit_by_hand(lake, rename)
    assert herd.error(run(herd, lake.path, store=tmp_path / "store").breeding_values) < 1e-3


def test_an_unknown_feature_of_delta_is_refused_by_name(herd, tmp_path):
    lake, features = Delta(tmp_path, arrow(herd)), ["novel"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": features, "writerFeatures": features}
    commit_by_hand(lake, lambda action: [{"protocol": protocol}] * ("protocol" in action))
    with pytest.raises(canonblup.InputError, match="novel"):
        run(herd, lake.path)


def test_iceberg_columns_that_were_renamed_dropped_and_added(herd, tmp_path):
    early = arrow(herd, slice(25)).rename_columns({"y1": "old"})
    lake = Iceberg(
        str(tmp_path), early.append_column("y1", pa.array(["x"] * 25, pa.large_string()))
    )
    with lake.table.update_schema() as schema:
        schema.delete_column("y1").delete_column("y2")
    with lake.table.update_schema() as schema:
        schema.rename_column("old", "y1").add_column("y2", DoubleType())
        schema.add_column("note", StringType())
    lake.append(arrow(herd, slice(25, None)))
    for record in herd.records[:25]:
        record["y2"] = None
    assert herd.error(run(herd, lake.path).breeding_values) < 1e-3


def test_iceberg_metadata_that_is_in_doubt_must_be_named(herd, tmp_path):
    lake = Iceberg(str(tmp_path), arrow(herd))
    current = lake.table.metadata_location
    shutil.copy(current, current.replace(".metadata", "-failed.metadata"))
    with pytest.raises(canonblup.InputError, match="which metadata is current"):
        run(herd, lake.path)
    assert herd.error(run(herd, current).breeding_values) < 1e-3


class DeleteManifestWriter(ManifestWriterV2):
    def content(self):
        return ManifestContent.DELETES


def delete_on_read(lake, doomed, content=DataFileContent.POSITION_DELETES, form=FileFormat.PARQUET):
    """Commits a delete file for each partition, as Spark and Athena do, and pyiceberg does not."""
    table, parent = lake.table, lake.table.current_snapshot()
    number, sequence = parent.snapshot_id // 2, table.metadata.next_sequence_number()
    positions = defaultdict(list)
    for task in table.scan().plan_files():
        with table.io.new_input(task.file.file_path).open() as file:
            animals = pl.read_parquet(file.read())["animal"]
        for pos in animals.is_in(doomed).arg_true():
            positions[task.file.partition[0]].append({"file_path": task.file.file_path, "pos": pos})
    output = table.io.new_output(f"{lake.path}/metadata/{number}-m0.avro")
    with DeleteManifestWriter(table.spec(), table.schema(), output, number, "deflate") as writer:
        for k, (pen, rows) in enumerate(positions.items()):
            path = f"{lake.path}/data/{number}-{k}-deletes.parquet"
            schema = schema_to_pyarrow(POSITIONAL_DELETE_SCHEMA).set(
                1, pa.field("pos", pa.int64(), False, {"PARQUET:field_id": "2147483545"})
            )
            with table.io.new_output(path).create() as file:
                pq.write_table(pa.Table.from_pylist(rows, schema), file)
            deletes = DataFile.from_args(
                content=content,
                file_path=path,
                file_format=form,
                partition=Record(pen),
                record_count=len(rows),
                file_size_in_bytes=len(table.io.new_input(path)),
            )
            added = ManifestEntryStatus.ADDED
            writer.add(ManifestEntry.from_args(status=added, snapshot_id=number, data_file=deletes))
    output = table.io.new_output(f"{lake.path}/metadata/snap-{number}.avro")
    with write_manifest_list(2, output, number, parent.snapshot_id, sequence, "deflate") as listing:
        listing.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])
    snapshot = Snapshot(
        snapshot_id=number,
        parent_snapshot_id=parent.snapshot_id,
        sequence_number=sequence,
        manifest_list=output.location,
        summary=Summary(Operation.DELETE, **parent.summary.additional_properties),
        schema_id=table.schema().schema_id,
    )
    main = SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=number)
    table.catalog.commit_table(table, (), (AddSnapshotUpdate(snapshot=snapshot), main))
    table.refresh()


@cases("on_s3", [False, True], quick=[0])
def test_iceberg_position_deletes_are_applied(on_s3, herd, tmp_path, request, caplog):
    place, endpoint = place_of(on_s3, tmp_path / "lake", request)
    lake, store, whole = (
        Iceberg(place, arrow(herd, slice(30)), endpoint),
        tmp_path / "s",
        herd.copy(),
    )
    lake.append(arrow(herd, slice(30, None)))
    whole.model["records"]["version"] = lake.version()
    run(herd, lake.path, store=store)
    animals = [record["animal"] for record in herd.records]
    caplog.set_level(logging.INFO, "canonblup")
    for doomed in (animals[::4], animals[:2]):  # both have the first animal
        delete_on_read(lake, doomed)
        herd.records = [record for record in herd.records if record["animal"] not in doomed]
        caplog.clear()
        result = run(herd, lake.path, store=store)
        assert herd.error(result.breeding_values) < 1e-3
    assert "Reading 1 of" in caplog.text
    assert lake.table.scan().to_arrow().num_rows == len(herd.records) < len(animals)
    assert whole.error(run(whole, lake.path).breeding_values) < 1e-3
    if not on_s3:
        moved = shutil.move(place, tmp_path / "moved")
        assert herd.error(run(herd, moved).breeding_values) < 1e-3


@pytest.mark.parametrize(
    ("content", "form", "name"),
    [
        (DataFileContent.EQUALITY_DELETES, FileFormat.PARQUET, "equality delete files"),
        (DataFileContent.POSITION_DELETES, FileFormat.PUFFIN, "deletion vectors"),
        (DataFileContent.POSITION_DELETES, FileFormat.AVRO, "delete files in AVRO"),
    ],
)
def test_other_deletes_of_iceberg_are_refused_by_name(herd, tmp_path, content, form, name):
    lake = Iceberg(str(tmp_path), arrow(herd))
    delete_on_read(lake, [herd.records[0]["animal"]], content, form)
    with pytest.raises(canonblup.InputError, match=f"has {name}, such as"):
        run(herd, lake.path)


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (pa.array(["a%20b", "x=y", "", None]), ["a%20b", "x=y", None, None]),
        (pa.array([Decimal("1.50"), Decimal("100.00")]), ["1.5", "100"]),
        (pa.array([0.1, 2], pa.float32()), ["0.1", "2"]),
        (pa.array([True, False]), ["true", "false"]),
        (pa.array([date(2020, 3, 1)]), ["2020-03-01"]),
        (pa.array([datetime(2020, 3, 1, 5, 6, 7, 500_000)]), ["2020-03-01 05:06:07.500"]),
    ],
)
def test_a_level_is_the_same_in_a_file_and_in_a_log(values, levels, tmp_path):
    rows = pa.table({"animal": [*"abcd"[: len(values)]], "pen": values})
    pq.write_table(rows, tmp_path / "plain")
    # The files of a table that came from Hive lack its partition columns.
    hive = Iceberg(str(tmp_path / "hive"), rows)
    for file in (tmp_path / "hive").rglob("*.parquet"):
        pq.write_table(pq.ParquetFile(file).read(["animal"]), file)
    for path in (tmp_path / "plain", Delta(tmp_path, rows).path, hive.path):
        found = read_table(path, wanted=Wanted(ids=("animal",), classes=("pen",)))[1]
        assert [level for _, level in sorted(found)] == levels


@cases("on_s3", [False, True], quick=[0])
@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_pedigree_in_a_lake_table(kind, on_s3, herd, tmp_path, request):
    place, endpoint = place_of(on_s3, tmp_path, request)
    frames = herd.frames()
    rows = frames["pedigree"].with_columns(pen=pl.lit("right"))
    wrong = rows.with_columns(sire=pl.lit("other"), pen=pl.lit("wrong"))
    both = pl.concat([wrong, rows]).to_arrow(compat_level=pl.CompatLevel.oldest())
    lake = kind(f"{place}/a b", both, endpoint)
    lake.delete("pen = 'wrong'")
    if kind is Delta:
        lake.table.create_checkpoint()
    result = canonblup.run(herd.model, **frames | {"pedigree": lake.path})
    assert herd.error(result.breeding_values) < 1e-3
    assert not result.summary["left_out"]
    lake.delete("pen = 'right'")
    with pytest.raises(canonblup.InputError, match="pedigree.path.*has no rows"):
        canonblup.run(herd.model, **frames | {"pedigree": lake.path})


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_what_was_done_to_a_table_by_hand_is_noticed(kind, herd, tmp_path):
    lake = kind(str(tmp_path), arrow(herd))
    lake.compact()
    table, inner = Path(lake.path), "data/pen=007" if kind is Iceberg else "pen=007"
    (table / "new").mkdir()
    for name in ("late.parquet", "new/late.parquet"):
        pq.write_table(arrow(herd), table / name)
    result = run(herd, table)
    assert herd.error(result.breeding_values) < 1e-3
    assert [Path(n).name for n in result.summary["left_out"]["records"]] == ["late.parquet", "new"]

    (tmp_path / "links").mkdir()
    (tmp_path / "links/pen=007").symlink_to(table / inner)
    for path in ("links", "links/pen=007", "links/*/*.parquet"):
        with pytest.raises(canonblup.InputError, match="belongs to the .* table"):
            run(herd, tmp_path / path)

    for file in (table / inner).glob("*.parquet"):
        pq.write_table(pq.ParquetFile(file).read().slice(1), file)
    with pytest.raises(canonblup.InputError, match="rows, but the table's log says"):
        run(herd, table)


@pytest.mark.parametrize(
    ("kind", "sign"),
    [
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Paimon", "snapshot/snapshot-1"),
        ("Lance", "_versions/1.manifest"),
        ("Hive ACID", "delete_delta_0000002_0000002_0000/bucket_00000"),
    ],
)
def test_other_table_formats_are_refused_by_name(herd, tmp_path, kind, sign):
    herd.frames()["records"].write_parquet(tmp_path / "a.parquet")
    (tmp_path / sign).parent.mkdir()
    (tmp_path / sign).touch()
    with pytest.raises(canonblup.InputError, match=f"{kind} table"):
        run(herd, tmp_path)


def test_a_version_needs_a_lake_table(herd):
    herd.model["records"]["version"] = 1
    with pytest.raises(canonblup.InputError, match="'version' needs one Delta"):
        herd.run()


def test_delta_paths_may_be_urls(herd, tmp_path):
    lake = Delta(tmp_path, arrow(herd))

    def as_urls(action):
        if add := action.get("add"):
            yield {"remove": {"path": add["path"], "dataChange": True}}
            yield {"add": add | {"path": f"file:{lake.path}/{add['path']}"}}

    commit_by_hand(lake, as_urls)
    assert herd.error(run(herd, lake.path).breeding_values) < 1e-3


@pytest.mark.parametrize("folder", ["plain", "a b é", "link"])
def test_deletion_vectors_wherever_the_table_lies(folder, tmp_path):
    source = Path(__file__).parents[1] / "fixtures/faults/delta_same_names"
    shutil.copytree(source, tmp_path / folder.replace("link", "real"))
    if folder == "link":
        (tmp_path / "link").symlink_to("real")
    result = canonblup.run(tmp_path / folder / "model.toml")
    assert result.breeding_values["animal"].to_list() == [*"bcde"]


@slow
def test_delta_on_s3_trusts_the_given_authority(herd, server, tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    secure = Server(context)  # it has the buckets of the plain one
    threading.Thread(target=secure.http.serve_forever, daemon=True).start()
    fsspec.filesystem("s3", endpoint_url=server.endpoint).mkdir("private")
    lake = Delta("s3://private", arrow(herd), server.endpoint)
    monkeypatch.setenv("AWS_ENDPOINT_URL", secure.endpoint)
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    try:
        assert herd.error(run(herd, lake.path).breeding_values) < 1e-3
    finally:
        secure.http.shutdown()
    assert any("_delta_log/0" in path for _, path in secure.requests)


def test_a_class_that_was_widened_keeps_its_levels(tmp_path):
    single = pa.array([0.1, 2.7], pa.float32())
    for k, pens in enumerate([single, single.cast(pa.float64()), pa.array([0.1, 2.7])]):
        pq.write_table(pa.table({"animal": ["a", "b"], "pen": pens}), tmp_path / f"{k}.parquet")
    found = read_table(tmp_path, wanted=Wanted(ids=("animal",), classes=("pen",)))[1]
    assert {level for _, level in found} == {"0.1", "2.7"}


@pytest.mark.parametrize("elsewhere", ["meta/metadata", "table/own"])
@pytest.mark.parametrize("at_first", [True, False])
def test_iceberg_metadata_that_lie_elsewhere(at_first, elsewhere, herd, tmp_path):
    moved = {"write.metadata.path": f"{tmp_path}/{elsewhere}"}
    lake = Iceberg(str(tmp_path), arrow(herd), properties=moved if at_first else {})
    with lake.table.transaction() as change:
        change.set_properties(moved)
    lake.delete("herd = 2")
    herd.records = [record for record in herd.records if record["herd"] != 2]
    with pytest.raises(canonblup.InputError, match="Give the path of the metadata file"):
        run(herd, lake.path)
    result = run(herd, lake.table.metadata_location)
    assert herd.error(result.breeding_values) < 1e-3
    assert not [text for text in result.summary["warnings"] if "stale" in text]


@pytest.mark.parametrize("on_s3", [False, True])
def test_a_guess_of_the_metadata_is_called_one(on_s3, herd, tmp_path, request):
    place, endpoint = place_of(on_s3, tmp_path, request)
    lake = Iceberg(place, arrow(herd), endpoint)
    assert "is stale if the table's catalogue" in run(herd, lake.path).summary["warnings"][0]
    with lake.table.transaction() as change:
        change.set_properties({"write.metadata.path": f"{place}/later"})
    lake.append(arrow(herd, slice(3)))
    with pytest.raises(canonblup.InputError, match="may be stale: it does not know"):
        run(herd, lake.path)


def test_an_iceberg_table_that_was_made_anew(herd, tmp_path):
    old = Iceberg(str(tmp_path), arrow(herd, slice(5)))
    for _ in range(3):
        old.append(arrow(herd, slice(5)))
    for file in (tmp_path / "table/metadata").glob("0000[012]-*.metadata.json"):
        file.unlink()  # as write.metadata.delete-after-commit does
    new = Iceberg(str(tmp_path), arrow(herd))
    with pytest.raises(canonblup.InputError, match="which metadata is current"):
        run(herd, new.path)
    assert herd.error(run(herd, new.table.metadata_location).breeding_values) < 1e-3


def test_equality_deletes_are_harmless_once_the_files_are_rewritten(herd, tmp_path):
    lake = Iceberg(str(tmp_path), arrow(herd))
    delete_on_read(lake, [herd.records[0]["animal"]], DataFileContent.EQUALITY_DELETES)
    deletes, *_ = lake.table.current_snapshot().manifests(lake.table.io)
    lake.append(arrow(herd, slice(1, None)))
    table, parent = lake.table, lake.table.current_snapshot()
    newest = [of for of in parent.manifests(table.io) if of.added_snapshot_id == parent.snapshot_id]
    output = table.io.new_output(parent.manifest_list)  # it loses the older data files
    numbers = parent.snapshot_id, parent.parent_snapshot_id, parent.sequence_number
    with write_manifest_list(2, output, *numbers, "deflate") as listing:
        listing.add_manifests([*newest, deletes])
    del herd.records[0]
    assert herd.error(run(herd, table.metadata_location).breeding_values) < 1e-3
