"""One file or data frame of a table."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from canonblup.io.location import Location, digest
from canonblup.io.storage_errors import storage_errors

if TYPE_CHECKING:
    import polars as pl

ICEBERG_METADATA = re.compile(r".*\.metadata\.json(?:\.gz)?")
NAME_METADATA = "Give the path of the metadata file that the table's catalogue names."


@dataclass(frozen=True)
class Field:
    """Where the files of a lake table keep one of its columns."""

    id: int | None  # Parquet's field ID, which outlasts a renaming
    names: tuple[str, ...]  # in files without IDs
    default: str | None = None  # for files that are older than the column


@dataclass(frozen=True)
class Member:
    """What a lake table's log says of one of its files."""

    identity: str  # such files never change, so it stands for the content
    rows: int  # that are not deleted; 0 if the log does not say
    fields: dict[str, Field]  # by the column's present name
    deleted: Any = None  # an array of positions


@dataclass(frozen=True)
class Partition:
    name: str  # as messages and problems show it
    location: Location | None = None
    frame: "pl.DataFrame | None" = None
    keys: dict[str, str | None] = field(default_factory=dict)  # columns with one value throughout
    member: Member | None = None

    @property
    def setting(self) -> Any:
        """Plain data on all but its content that decides what it holds."""
        fields = {name: vars(f) for name, f in self.member.fields.items()} if self.member else {}
        return self.name, self.keys, fields

    def fingerprint(self) -> str:
        if self.member:
            return self.member.identity
        if self.location:
            with storage_errors(self.location):
                return self.location.checksum()
        assert self.frame is not None
        import polars as pl
        import xxhash

        plain = pl.DataFrame({str(k): column for k, column in enumerate(self.frame)})
        rows = xxhash.xxh3_128_hexdigest(plain.hash_rows(seed=0).to_numpy().tobytes())
        return digest(pl.__version__, str(self.frame.schema), rows)

    def stated_rows(self) -> int:
        """The rows where they are known without reading them, else 0."""
        if self.member:
            return self.member.rows
        if not self.location or self.location.is_web:
            return 0 if self.frame is None else self.frame.height
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with self.location.open() as file:
                return int(pq.read_metadata(file).num_rows)
        except (pa.ArrowException, OSError):
            return 0


@dataclass(frozen=True)
class Snapshot:
    """One version of a lake table."""

    version: int | None  # None for an Iceberg table that has never had rows
    files: list[tuple[Location, dict[str, str | None], Member]]  # with their partition values
    warnings: tuple[str, ...] = ()
