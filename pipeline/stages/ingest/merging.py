"""Makes one record of the rows that agree in the columns of `merge_by`, in whatever files.

The rows wait in a temporary folder, and are merged a share of the keys at a time. A record takes
the place of its first row, so messages name that file and row.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.location import Location
from canonblup.io.model.schema import Records
from canonblup.io.sources.partition import Partition
from canonblup.io.tables.faults import EXAMPLES, Fault, Report
from canonblup.io.tables.header import Notes
from canonblup.io.tables.reader import Batch, Wanted, read_batches

_KINDS = ("ids", "classes", "numbers")  # a column is named by its kind and its own name
_COPIES = 8  # of the rows, that merging them holds


class MergedRows:
    def __init__(self, spec: Records, wanted: Wanted, folder: Location, report: Report) -> None:
        self._spec, self._wanted, self._folder, self._report = spec, wanted, folder, report
        keys = dict.fromkeys(spec.merge_by)
        self._keys = [f"{'ids' if name in wanted.ids else 'classes'} {name}" for name in keys]
        self._batches: list[tuple[str, Notes]] = []
        self._numbers = defaultdict[str, list[int]](list)  # of each file's batches
        self._bytes = 0

    def read(self, partitions: list[Partition]) -> None:
        """A file needs the keys, and may lack any column that another file has."""
        wanted, keys = self._wanted, self._spec.merge_by
        others = {*wanted.ids, *wanted.classes, *wanted.numbers} - {*keys}
        classes = dict.fromkeys([*wanted.classes, *(n for n in keys if n not in wanted.ids)])
        wanted = replace(wanted, classes=tuple(classes), dispensable=tuple(sorted(others)))
        for partition in partitions:
            for batch in read_batches(partition, self._spec, wanted, self._report):
                others &= {*batch.notes.absent}
                self._keep(partition.name, batch)
        if others:
            raise InputError(
                f"{listed([p.name for p in partitions], 3)}: no file has the column(s) "
                f"{listed(sorted(others))}. Correct the names, in the model or in the files."
            )

    def _keep(self, file: str, batch: Batch) -> None:
        columns = {f"{kind} {n}": of for kind in _KINDS for n, of in getattr(batch, kind).items()}
        rows = pl.DataFrame(columns | {"row": batch.rows}, nan_to_null=True)
        rows = rows.with_columns(batch=pl.lit(number := len(self._batches), pl.Int64))
        rows.write_parquet((self._folder / f"rows-{number}").url, compression="lz4")
        self._bytes += int(rows.estimated_size()) + 16 * rows.height * rows.width
        self._batches.append((file, batch.notes))
        self._numbers[file].append(number)

    def merge(self, room: int) -> None:
        """`room` is the free memory."""
        self._rounds = _COPIES * self._bytes // room + 1
        files = [(self._folder / f"rows-{k}").url for k in range(len(self._batches))]
        for turn in range(self._rounds):
            share = pl.struct(self._keys).hash() % self._rounds == turn
            rows = pl.scan_parquet(files, glob=False).filter(share).collect(engine="streaming")
            keyed = pl.all_horizontal(pl.col(name).is_not_null() for name in self._keys)
            merged = pl.concat([self._records(rows.filter(keyed)), rows.filter(~keyed)])
            merged.sort("batch").write_parquet(
                (self._folder / f"records-{turn}").url, compression="lz4", row_group_size=1 << 14
            )

    def _records(self, rows: pl.DataFrame) -> pl.DataFrame:
        values = [name for name in rows.columns if name not in (*self._keys, "row", "batch")]
        records = rows.group_by(self._keys, maintain_order=True).agg(
            pl.col("row", "batch").first(),
            *(pl.col(name).min() for name in values),
            *(pl.col(name).max().alias(f"most {name}") for name in values),
        )
        for name in values:
            least, most = pl.col(name), pl.col(f"most {name}")
            if name.startswith("numbers"):  # one file may hold them in single precision
                least, most = least.cast(pl.Float32), most.cast(pl.Float32)
            if len(keys := records.filter(least != most)):
                self._report(self._conflict(rows, keys.select(self._keys), name))
        return records.select(rows.columns)

    def _conflict(self, rows: pl.DataFrame, keys: pl.DataFrame, name: str) -> Fault:
        column, examples = name.partition(" ")[2], []
        rows = rows.join(keys[:EXAMPLES], self._keys, "semi", maintain_order="left").drop_nulls(
            name
        )
        for key, of in rows.group_by(self._keys, maintain_order=True):
            one, other = (
                f"{self._batches[batch][0]}, row {row} has {value!r}"
                for batch, row, value in of.select("batch", "row", name)
                .unique(name, keep="first", maintain_order=True)[:2]
                .rows()
            )
            examples.append(f"{one} for {column!r} of {listed(list(key))}, but {other}")
        return Fault(
            f"merged record(s) with two values of {column!r}",
            len(keys),
            examples,
            "Correct one of them. If the rows are different records, add a column that tells "
            "them apart to 'merge_by'. If the traits have their own values of this column, give "
            "each a column of its own.",
        )

    def batches(self, partition: Partition) -> Iterator[Batch]:
        """The records that begin in this file."""
        files = [(self._folder / f"records-{turn}").url for turn in range(self._rounds)]
        for number in self._numbers[partition.name]:
            scan = pl.scan_parquet(files, glob=False).filter(pl.col("batch") == number)
            rows, wanted = scan.collect().sort("row"), self._wanted
            yield Batch(
                rows["row"].to_numpy().astype(np.int64),
                {name: rows[f"ids {name}"] for name in wanted.ids},
                {name: rows[f"classes {name}"] for name in wanted.classes},
                {name: rows[f"numbers {name}"].to_numpy() for name in wanted.numbers},
                self._batches[number][1],
            )
