"""Checks a data lake, evaluates it into a dated folder, and publishes unless too much has changed.

    python workflows/scheduled.py MODEL ROOT [--table FOLDER_OR_S3_URL]

ROOT/latest is the published evaluation. Exit status: 0 published; 4 held back; 5 the table
cannot be written; 2 or 3 as for canonblup. For every Monday at 02:00:

    0 2 * * 1  /srv/venv/bin/python /srv/workflows/scheduled.py /lake/model.toml /srv/evaluations

A store compares each run with the one before it. So every run works on a copy of the published
evaluation's store: one that was held back never becomes the yardstick for the next.

--table appends the published breeding values to a Delta table, with the dated folder's name in the
column `release`. It needs canonblup's `delta` extra. For s3://, it reads the AWS_* variables, and
the server must honour conditional writes.
"""

import argparse
import fcntl
import hashlib
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deltalake import DeltaTable

MIN_CORRELATION = 0.95
MAX_MEAN_SHIFT = 0.25  # genetic SD
MAX_LOSS = 0.001  # the share of animals, or of records, that may disappear
MAX_NEW = 0.5  # the share of the records that may be new, as after a batch was loaded twice
HELD_BACK = 4
NOT_APPENDED = 5
RELEASE = "release"  # the table's column that names the dated folder
BATCH_ROWS = 65_536
COMMIT_ATTEMPTS = 5
DATED = "%Y-%m-%dT%H%M%S.%fZ"


class UnfitError(Exception):
    """The release does not fit the table. The message has the remedy."""


def canonblup(*arguments: str | Path) -> None:
    if status := subprocess.call([sys.executable, "-m", "canonblup", *arguments], close_fds=False):
        sys.exit(status)


def evaluate(model: str, root: Path) -> Path:
    """Returns the dated folder. A run that crashed is resumed in ROOT/pending."""
    pending, copy, published = root / "pending", root / "copying", root / "latest" / "store"
    if (pending / "summary.json").exists():  # finished, so its store is no yardstick any more
        shutil.rmtree(pending / "store", ignore_errors=True)
        (pending / "summary.json").unlink()
    if published.exists() and not (pending / "store").exists():
        shutil.rmtree(copy, ignore_errors=True)
        pending.mkdir(exist_ok=True)
        shutil.copytree(published, copy).rename(pending / "store")
    canonblup("run", model, "--out", pending, "--store", pending / "store")
    return pending.rename(root / datetime.now(UTC).strftime(DATED))


def objections(summary: dict[str, Any]) -> list[str]:
    if not (comparison := summary.get("comparison")):
        return ["there is no comparison with the published evaluation"]
    found = [] if comparison["traits"] else ["no breeding value can be compared"]
    lost = {"animals": comparison["animals_removed"], "records": -comparison["records_added"]}
    if comparison["records_removed"] is not None:  # after an upgrade, only the net is known
        lost["records"] = comparison["records_removed"] - comparison["records_corrected"]
        if (new := comparison["records_new"]) > MAX_NEW * summary["records"]:
            found.append(f"{new:,} records are new or corrected")
    found += [f"{n:,} {what} are gone" for what, n in lost.items() if n > MAX_LOSS * summary[what]]
    for trait, change in comparison["traits"].items():
        if (change["correlation"] or 0.0) < MIN_CORRELATION:
            found.append(f"{trait} has a correlation of {change['correlation'] or 0.0:.3f}")
        if abs(change["mean_shift_sd"] or 0.0) > MAX_MEAN_SHIFT:
            found.append(f"{trait} has shifted by {change['mean_shift_sd']:+.2f} genetic SD")
    return found


def publish(folder: Path) -> None:
    """One rename switches both the results and the yardstick."""
    root = folder.parent
    shutil.rmtree(root / "pending", ignore_errors=True)  # it began from the old yardstick
    (root / "next").unlink(missing_ok=True)
    (root / "next").symlink_to(folder.name)
    (root / "next").replace(root / "latest")
    print(f"Published {folder}")


def release_rows(folder: Path, table: "DeltaTable | None") -> Any:
    """The breeding values with the name of their release, as a stream of batches."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(folder / "breeding_values.parquet", pre_buffer=False, buffer_size=1 << 20)
    schema = file.schema_arrow.insert(0, pa.field(RELEASE, pa.string()))
    taken = {field.name.lower(): field.name for field in table.schema().fields} if table else {}
    for name in file.schema_arrow.names:
        if name.lower() == RELEASE or taken.setdefault(name.lower(), name) != name:
            raise UnfitError(
                f"the column '{name}' clashes with '{taken.get(name.lower(), RELEASE)}', as Delta "
                "ignores case; rename the trait, and publish once without --table"
            )
    batches = (
        pa.record_batch([pa.repeat(folder.name, len(batch)), *batch.columns], schema=schema)
        for batch in file.iter_batches(BATCH_ROWS)
    )
    return pa.RecordBatchReader.from_batches(schema, batches)


def commit_release(folder: Path, uri: str) -> bool:
    """One commit, unless the table has these values. Fails if another writer commits meanwhile.

    The commit also records, as application transactions, the time of the newest release and the
    time of the last one with these values. So there is no note elsewhere for a crash to lose.
    """
    from deltalake import CommitProperties, DeltaTable, Transaction, write_deltalake
    from deltalake.exceptions import TableNotFoundError

    with (folder / "breeding_values.parquet").open("rb") as file:
        values = f"canonblup-{hashlib.file_digest(file, 'sha256').hexdigest()}"
    age = datetime.strptime(folder.name, DATED) - datetime(1970, 1, 1)
    time, newest = age // timedelta(microseconds=1), 0
    plain = uri.startswith("s3://") and os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:")
    options = {"aws_allow_http": "true"} if plain else None
    try:
        table = DeltaTable(uri, storage_options=options)
    except TableNotFoundError:
        table = None
    if table:
        if (expiry := "delta.setTransactionRetentionDuration") in table.metadata().configuration:
            raise UnfitError(f"{expiry} lets the table forget its releases; unset this property")
        newest, last = (
            table.transaction_version("canonblup") or 0,
            table.transaction_version(values),
        )
        # Known values make a new release only if they return after others, as when data are mended.
        if last is not None and not last < newest < time:
            return False
    marks = [Transaction("canonblup", max(newest, time)), Transaction(values, time)]
    write_deltalake(
        table or uri,
        release_rows(folder, table),
        mode="append" if table else "error",
        schema_mode="merge",
        partition_by=RELEASE,
        storage_options=options,
        # The library's own retry would append a second copy if two writers both create the table.
        commit_properties=CommitProperties(app_transactions=marks, max_commit_retries=0),
    )
    return True


def append(folder: Path, uri: str) -> None:
    """Sees to it that the table has the folder's breeding values. May be repeated at will."""
    from deltalake.exceptions import DeltaError

    for left in reversed(range(COMMIT_ATTEMPTS)):
        try:
            if commit_release(folder, uri):
                print(f"Appended {folder.name} to {uri}")
            return
        except Exception as error:  # the library's errors have no common base
            if left and isinstance(error, DeltaError):  # as when another writer came first
                continue
            cause = " ".join(str(error).split())
            for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
                if secret := os.environ.get(name):  # a server may quote it
                    cause = cause.replace(secret, "***")
            print(f"Error: cannot append {folder} to {uri}: {cause}.", file=sys.stderr)
            if not isinstance(error, UnfitError):
                print("Check --table and the access to it, and run again.", file=sys.stderr)
            sys.exit(NOT_APPENDED)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("root", type=Path, help="the folder of all evaluations")
    parser.add_argument("--accept", metavar="NAME", help="publish this dated folder after all")
    parser.add_argument("--table", help="append each release to this Delta table; may be s3://")
    given = parser.parse_args()
    if given.table and not importlib.util.find_spec("deltalake"):
        parser.error("--table needs deltalake. Install canonblup with its 'delta' extra.")
    root: Path = given.root
    root.mkdir(parents=True, exist_ok=True)
    with (root / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # waits for an earlier run
        os.set_inheritable(lock.fileno(), True)  # an evaluation may outlive a killed recipe
        latest = root / "latest"
        if given.table and latest.exists():  # an earlier run may have died before its append
            append(latest.resolve(), given.table)
        dated = [path.parent for path in root.glob("????-??-??T*Z/summary.json")]
        if given.accept:
            if (folder := root / Path(given.accept).name) not in dated:
                parser.error(f"{folder} is not a dated folder with a result")
            publish(folder)
            if given.table:
                append(folder, given.table)
            return 0

        canonblup("check", given.model)
        folder = evaluate(given.model, root)
        summary = json.loads((folder / "summary.json").read_text())
        found = objections(summary) if latest.is_symlink() else []
        if found:
            print(f"Held back {folder}: {'; '.join(found)}.", file=sys.stderr)
            print(f"Mend the data, or publish it with --accept {folder.name}", file=sys.stderr)
        else:
            publish(folder)
        for old in dated:  # results stay; stores are large
            if old.resolve() != latest.resolve():
                shutil.rmtree(old / "store", ignore_errors=True)
        if given.table and not found:
            append(folder, given.table)
        return HELD_BACK if found else 0


if __name__ == "__main__":
    sys.exit(main())
