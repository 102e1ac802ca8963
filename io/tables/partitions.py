"""Finds the files or data frames that make up a table, and fingerprints them."""

import glob
import os
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from canonblup.io.errors import InputError
from canonblup.io.location import Location, digest

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Partition:
    name: str  # as messages and problems show it
    location: Location | None = None
    frame: "pl.DataFrame | None" = None
    keys: dict[str, str | None] = field(default_factory=dict)  # Hive keys, which are columns

    def fingerprint(self) -> str:
        if self.location:
            return self.location.checksum()
        assert self.frame is not None
        import polars as pl
        import xxhash

        rows = xxhash.xxh3_128_hexdigest(self.frame.hash_rows(seed=0).to_numpy().tobytes())
        return digest(pl.__version__, str(self.frame.schema), rows)

    def stated_rows(self) -> int:
        """The rows where they are known without reading them, else 0."""
        if not self.location:
            return 0 if self.frame is None else self.frame.height
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with self.location.open() as file:
                return int(pq.read_metadata(file).num_rows)
        except (pa.ArrowException, OSError):
            return 0


def find_partitions(path: Any, folder: Location, place: str) -> list[Partition]:
    """`path` is the model's value for it, and `place` names that key in messages."""
    partitions: dict[str, Partition] = {}
    items = path if isinstance(path, list | tuple) else [path]
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike):
            found = _files(Location.of(item, folder), folder)
            if not found:
                shown = Location.of(item, folder)
                raise InputError(f"{place}: no file found at {str(shown)!r}. Correct the path.")
        else:
            name = "data frame" if len(items) == 1 else f"data frame {number}"
            found = [Partition(name, frame=_as_frame(item, place))]
        for partition in found:
            if partitions.setdefault(partition.name, partition) is not partition:
                raise InputError(f"{place}: {partition.name!r} is named twice. Name it once.")
    if not partitions:
        raise InputError(f"{place}: the list is empty. Name a file, a folder or a glob.")
    return list(partitions.values())


def _files(location: Location, folder: Location) -> list[Partition]:
    fs = location.fs
    root, base = fs._strip_protocol(location.url), folder.url.rpartition("://")[2]
    if fs.isfile(root):
        matches, root = [root], os.path.dirname(root)
    elif fs.isdir(root):
        matches = _visible(_below(location, root), root)
    else:
        # The folder of the model is no pattern, even if its name has brackets.
        fixed = os.path.commonpath([f"/{root}", f"/{base}"])[1 - root.startswith("/") :]
        rest = root[len(fixed) :]
        pattern = glob.escape(fixed) + rest
        root = os.path.dirname(fixed + re.split(r"[*?\[]", rest)[0])
        found = fs.glob(pattern, detail=True).items()
        nested = ([p] if i["type"] == "file" else _below(location, p) for p, i in found)
        matches = _visible([path for paths in nested for path in paths], root)
    scheme = "" if location.is_local else location.url.partition("://")[0] + "://"
    partitions = []
    for path in sorted(set(matches)):
        file = Location(scheme + path)
        relative = file.is_local and folder.is_local
        relative = relative and os.path.commonpath([path, folder.url]) != os.sep
        name = os.path.relpath(path, folder.url) if relative else str(file)
        partitions.append(Partition(name, file, keys=_hive_keys(path, root, base)))
    return partitions


def _below(location: Location, root: str) -> list[str]:
    if not location.is_local:
        return [path for path in location.fs.find(root) if not path.endswith("/")]

    def refuse(error: OSError) -> None:
        raise error

    # fsspec does not follow links to folders, which would drop their files silently.
    walk = os.walk(root, onerror=refuse, followlinks=True) if os.path.isdir(root) else ()
    return [os.path.join(at, name) for at, _, names in walk for name in names] if walk else [root]


def _visible(paths: list[str], root: str) -> list[str]:
    """Leaves out markers such as _SUCCESS, hidden files, and all in folders named like them."""

    def hidden(part: str) -> bool:
        marker = part.startswith(("_", ".", "~$")) and "=" not in part
        return marker or part.endswith("_$folder$")

    return [path for path in paths if not any(map(hidden, path[len(root) :].split("/")))]


def _hive_keys(path: str, root: str, base: str) -> dict[str, str | None]:
    """From the folders below the root, and the keys that it ends in, up to the model's folder."""
    while "=" in os.path.basename(root) and not f"{base}/".startswith(f"{root}/"):
        root = os.path.dirname(root)
    pairs = (part.split("=", 1) for part in path[len(root) :].split("/")[:-1] if "=" in part)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def _as_frame(item: Any, place: str) -> "pl.DataFrame":
    import polars as pl

    if isinstance(item, pl.LazyFrame):
        return item.collect()
    if hasattr(item, "__arrow_c_stream__") or hasattr(item, "__dataframe__"):
        try:
            return _from_pandas(item) if hasattr(item, "iloc") else pl.DataFrame(item)
        except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"{place}: cannot read the data frame ({error}). Give each column its own name and "
                "one type."
            ) from None
    raise InputError(f"{place}: cannot be {item!r:.80}. Give a path or a data frame.")


def _from_pandas(frame: Any) -> "pl.DataFrame":
    """A named index is a column, and a column of mixed numbers and text is text."""
    import polars as pl
    import pyarrow as pa

    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(named)
    columns = []
    for name, column in frame.items():
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            array = pa.array(column.astype(object).map(str, na_action="ignore"), from_pandas=True)
        columns.append(pl.Series(str(name), array))
    return pl.DataFrame(columns)
