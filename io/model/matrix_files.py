"""Covariance matrices in CSV files, with labelled rows and columns."""

import csv
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from canonblup.io.errors import InputError, listed, nearest
from canonblup.io.location import Location
from canonblup.io.storage_errors import read_settings
from canonblup.io.tables.decoding import wide_encoding

Place = tuple[Any, ...]  # keys and positions in the model file


def named_files(content: Mapping[str, Any]) -> Iterator[tuple[Place, str]]:
    """Where a text stands in place of a matrix."""
    sections: dict[Place, Any] = {(name,): content.get(name) for name in ("genetic", "residual")}
    if isinstance(random := content.get("random"), Mapping):
        sections |= {("random", name): of for name, of in random.items()}
    for place, section in sections.items():
        if not isinstance(section, Mapping):
            continue
        found: Any = [((), given := section.get("covariance"))]
        if place == ("residual",) and isinstance(given, Mapping | list) and section.get("by"):
            pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
            found = [((key,), of) for key, of in pairs]
        for within, of in found:
            if isinstance(of, str) and not _is_number(of):
                yield (*place, "covariance", *within), of


def replaced(content: Any, place: Place, value: Any) -> Any:
    if not place:
        return value
    copy = dict(content) if isinstance(content, Mapping) else list(content)
    copy[place[0]] = replaced(content[place[0]], place[1:], value)
    return copy


def read_matrix(file: Location, labels: list[str]) -> list[list[float]]:
    """In the order of `labels`. The file may have further rows, and only one of its triangles."""
    content = read_settings(file, "covariance file")
    lines = content.decode(wide_encoding(content) or "utf-8-sig", "replace").splitlines()
    first = next((line for line in lines if line.strip()), "")
    reader = csv.reader(lines, delimiter=max(",;\t", key=first.count))
    rows = [
        (reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()
    ]
    if len(rows) < 2:
        raise InputError(f"{file}: has no matrix. Give a line of labels, and then a line for each.")
    (_, names), *rows = rows
    # R writes no cell above the rows' labels.
    names = names if names[0] and names[0] in [row[0] for _, row in rows] else names[1:]
    for what, found in (("column", names), ("row", [row[0] for _, row in rows])):
        if twice := [name for name in dict.fromkeys(found) if name and found.count(name) > 1]:
            raise InputError(f"{file}: has the {what}(s) {listed(twice)} twice. Remove one.")
        if absent := [label for label in labels if label not in found]:
            spare = [name for name in found if name and name not in labels]
            hint = f" {nearest(absent[0], spare)}" if spare and len(spare) < 3 else ""
            raise InputError(
                f"{file}: has no {what} for {listed(absent)}.{hint} Its first line and its first "
                f"column must have the labels {listed(labels, 80)}, in any order."
            )
    # Anywhere else, a comma may as well part the thousands.
    points = any("." in text for _, row in rows for text in row[1:])
    cells = dict(_cells(file, names, rows, reader.dialect.delimiter == ";" and not points))
    for a in labels:
        if empty := [b for b in labels if (a, b) not in cells and (b, a) not in cells]:
            raise InputError(
                f"{file}: has no covariance of {a!r} and {empty[0]!r}. Give it, or 0 if it is none."
            )
    return [[cells[a, b] if (a, b) in cells else cells[b, a] for b in labels] for a in labels]


def _cells(
    file: Location, names: list[str], rows: list[tuple[int, list[str]]], commas: bool
) -> Iterator[tuple[tuple[str, str], float]]:
    for line, (label, *values) in rows:
        if any(values[len(names) :]):
            raise InputError(f"{file}, row {line}: has more values than there are labels. Add one.")
        for name, text in zip(names, values, strict=False):
            number = text.replace(",", ".") if commas else text
            if _is_number(number) and math.isfinite(float(number)):
                yield (label, name), float(number)
            elif text not in ("", "NA"):
                raise InputError(f"{file}, row {line}: {name!r} is {text!r}. Give a plain number.")


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", text))
