"""Guesses an Iceberg table's current metadata file from its folder. Only a catalogue knows it."""

import gzip
import json
import re
from collections import Counter
from typing import Any

from canonblup.io.errors import InputError, listed
from canonblup.io.location import Location
from canonblup.io.sources.listing import Lister
from canonblup.io.sources.partition import ICEBERG_METADATA, NAME_METADATA
from canonblup.io.storage_errors import storage_errors

_HINT = "version-hint.text"


def text_of(file: Location) -> str:
    with storage_errors(file):
        content = file.read_bytes()
    return (gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content).decode()


def current_metadata(folder: Location, lister: Lister, warnings: list[str]) -> Location:
    """The one with the highest number, where the folder leaves no doubt of it."""
    names = [name for name, _ in lister.entries(folder)]
    numbers = {
        name: int(found[1])
        for name in filter(ICEBERG_METADATA.fullmatch, names)
        if (found := re.match(r"v?(\d+)[-.]", name))
    }
    newest = [name for name, number in numbers.items() if number == max(numbers.values())]
    counts = Counter(numbers.values())
    # A table that is made anew starts again from 0, so it shows in rivals or beyond a gap.
    firsts = [name for name, k in numbers.items() if counts[k] > 1 or k - 1 not in counts]
    doubtful = list(dict.fromkeys([*firsts, *newest]))
    one_table = len({_uuid(folder / name) for name in doubtful}) == 1
    if one_table and _HINT in names:
        hint = text_of(folder / _HINT).strip().removesuffix(".metadata.json")
        # In tables whose files are v1, v2, ..., writing the file is the commit, and the hint lags.
        if (hinted := f"{hint}.metadata.json") in names and not re.fullmatch(r"v?\d+", hint):
            if hinted not in newest:
                warnings.append(
                    f"{folder / _HINT} names {hinted}, which was read, though {listed(newest)} is "
                    f"newer. {NAME_METADATA}"
                )
            return folder / hinted
    if len(newest) != 1 or not one_table:
        raise InputError(
            f"{folder.parent}: the Iceberg table's folder does not show which metadata is current, "
            f"as after a failed commit or a table made anew: {listed(doubtful[::-1] or names, 4)}. "
            f"{NAME_METADATA}"
        )
    return folder / newest[0]


def _uuid(file: Location) -> Any:
    try:
        return json.loads(text_of(file)).get("table-uuid")
    except ValueError:
        return file.name


def stale_warning(file: Location) -> list[str]:
    """A table whose files are v1, v2, ... has no catalogue but its folder."""
    if re.match(r"v\d+\.", file.name):
        return []
    return [
        f"{file.parent.parent}: the Iceberg table was read as {file.name} describes it. That is "
        "a guess from the folder, and is stale if the table's catalogue names another file, as "
        "after write.metadata.path was set. To be sure, give that file as the path."
    ]


def written_since(table: Location, milliseconds: int) -> set[Location]:
    """The data files in its folder that are not older than that time."""
    since = milliseconds / 1000 - 1  # S3 tells the time in whole seconds
    with storage_errors(table):
        files = {
            Location.of(path if table.is_local else f"{table.protocol}://{path}"): info
            for path, info in table.fs.find((table / "data").url, detail=True).items()
            if path.endswith(".parquet")
        }
        return {
            file
            for file, info in files.items()
            if (info.get("LastModified") or table.fs.modified(file.url)).timestamp() > since
        }


def stale_error(file: Location, sign: str) -> InputError:
    return InputError(
        f"{file.parent.parent}: the newest metadata in the Iceberg table's folder, {file.name}, "
        f"may be stale: {sign}. {NAME_METADATA}"
    )
