"""`explain`: what some animals' breeding values rest on, now and in the run before."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import polars as pl
import pyarrow as pa

from canonblup.commands.evaluation.run import Evaluation
from canonblup.io.errors import InputError, listed, nearest
from canonblup.io.location import Location, PathLike
from canonblup.io.nearest_ids import nearest_ids
from canonblup.io.report.explanation import PARTS, explanation_text
from canonblup.io.result_tables import column_batches, rows_of_animals
from canonblup.io.results import PREVIOUS, SUMMARY
from canonblup.io.storage_errors import storage_errors
from canonblup.io.tables.labels import label

_TABLES = ("breeding_values", "details", "sires")
_ADDED = ("reliability", "scaled")  # the figures that are columns beside a breeding value's
_MOST_UNKNOWN = 5  # IDs for which others are suggested
_NO_FIGURES = pl.DataFrame(
    schema=dict.fromkeys(("animal", "trait", "figure"), pl.String)
    | dict.fromkeys(("now", "before"), pl.Float64)
)

Tables = dict[str, pl.DataFrame]  # by name, with only the wanted animals' rows
Figures = dict[tuple[str, str, str], float | None]  # by animal, trait or index, and figure


@dataclass(frozen=True)
class Explanation:
    """The figures of `explain`, and the text that the command prints."""

    figures: pl.DataFrame
    text: str = field(repr=False)

    def __str__(self) -> str:
        return self.text


def explain(
    results: Evaluation | PathLike,
    animals: str | int | Iterable[str | int],
    *,
    traits: str | Iterable[str] | None = None,
) -> Explanation:
    """Splits the breeding values of `animals`, one ID or several, into their parts.

    `results` is the folder of a run with `details`, or what that run returned. Only the folder
    holds the run before. `traits` keeps only some traits and indexes.

    Raises `InputError` for bad input.
    """
    given = [animals] if isinstance(animals, str | Integral) else animals
    ids = list(dict.fromkeys(label(str(animal)) for animal in given))  # type: ignore[union-attr]
    if not ids:
        raise InputError("There is no animal to explain. Give at least one ID.")
    if isinstance(results, Evaluation):
        summary, tables = results.summary, _of_evaluation(results, ids)
    else:
        summary, tables = _of_folder(Location.of(results), ids)
    earlier = {name: tables[PREVIOUS + name] for name in _TABLES if PREVIOUS + name in tables}
    names = _chosen(summary, tables["breeding_values"].columns, traits)
    now, before = (_figures(of, summary) if of else {} for of in (tables, earlier))
    rows = [
        (animal, name, figure, value, before.get((animal, name, figure)))
        for (animal, name, figure), value in now.items()
        if name in names
    ]
    rows.sort(key=lambda row: (ids.index(row[0]), names.index(row[1])))
    figures = pl.DataFrame(rows, _NO_FIGURES.schema, orient="row")
    figures = figures.with_columns(change=pl.col("now") - pl.col("before"))
    note = _note(summary, earlier, isinstance(results, Evaluation))
    return Explanation(figures, explanation_text(figures, summary, bool(earlier), note))


def _of_evaluation(results: Evaluation, ids: list[str]) -> Tables:
    if results.details is None:
        raise InputError("The evaluation has no details. Call run with details=True.")
    tables = {name: getattr(results, name) for name in _TABLES}
    tables = {name: of.filter(of["animal"].is_in(ids)) for name, of in tables.items()}
    _refuse_unknown("The evaluation", ids, tables, [results.breeding_values["animal"]])
    return tables


def _of_folder(folder: Location, ids: list[str]) -> tuple[dict[str, Any], Tables]:
    remedy = "Give the folder that 'canonblup run --details' wrote as its --out."
    with storage_errors(folder):
        if not (folder / SUMMARY).exists():
            raise InputError(f"{folder}: there is no {SUMMARY}, and so no whole result. {remedy}")
        content, damage = (folder / SUMMARY).read_bytes(), None
        try:
            summary = json.loads(content)
            tables = _read(folder, summary, ids, remedy)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, FileNotFoundError, pa.ArrowException) as error:
            damage = error
        # A run removes the summary before it replaces any table.
        if not (folder / SUMMARY).exists() or (folder / SUMMARY).read_bytes() != content:
            raise InputError(f"{folder}: a run is replacing these results. Try again.")
    if damage:
        raise InputError(
            f"{folder}: {SUMMARY} or a table that it lists is missing or damaged. Give the "
            "command of that run again."
        ) from damage
    return summary, tables


def _read(folder: Location, summary: Mapping[str, Any], ids: list[str], remedy: str) -> Tables:
    if "equations" not in summary or "breeding_values.parquet" not in summary["files"]:
        raise InputError(f"{folder} holds the results of another command. {remedy}")
    if "details.parquet" not in summary["files"]:
        raise InputError(
            f"{folder} has no details.parquet. Give the command of that run again, with --details."
        )
    tables = {}
    for name in (*_TABLES, *(PREVIOUS + name for name in _TABLES)):
        if (file := folder / f"{name}.parquet").name in summary["files"]:
            tables[name] = pl.DataFrame(rows_of_animals(file, ids))
        if name == "breeding_values":  # before the larger tables are read
            _refuse_unknown(
                str(folder), ids, tables, map(pl.Series, column_batches(file, "animal"))
            )
    return tables


def _refuse_unknown(name: str, ids: list[str], tables: Tables, every: Iterable[pl.Series]) -> None:
    known = set(tables["breeding_values"]["animal"])
    if not (unknown := [animal for animal in ids if animal not in known]):
        return
    lines = [
        f"{name} has no animal {animal!r}. "
        + (f"The nearest IDs are {listed(near)}." if near else "Check the ID.")
        for animal, near in nearest_ids(unknown[:_MOST_UNKNOWN], every).items()
    ]
    if rest := unknown[_MOST_UNKNOWN:]:
        lines.append(f"It also lacks {listed(rest)}.")
    raise InputError("\n".join(lines))


def _chosen(
    summary: Mapping[str, Any], columns: list[str], traits: str | Iterable[str] | None
) -> list[str]:
    names = [
        name for name in (*summary.get("indexes", ()), *summary["genetic_sd"]) if name in columns
    ]
    if traits is None:
        return names
    wanted = [traits] if isinstance(traits, str) else list(traits)
    for name in wanted:
        if name not in names:
            raise InputError(f"--trait {name!r} is no trait or index. {nearest(name, names)}")
    return wanted or names


def _figures(tables: Tables, summary: Mapping[str, Any]) -> Figures:
    """Of one run. Columns that are only a curve's coefficients are left out."""
    found: Figures = {}
    rows = [row for name in _TABLES[1:] if name in tables for row in tables[name].to_dicts()]
    for row in rows:
        animal, trait = row.pop("animal"), row.pop("trait")
        found |= {(animal, trait, figure): value for figure, value in row.items()}
    indexes = summary.get("indexes", {})
    explained = {trait for _, trait, _ in found} or summary["genetic_sd"]
    for row in tables["breeding_values"].to_dicts():
        animal = row["animal"]
        for name in (name for name in (*indexes, *explained) if name in row):
            found[animal, name, "value"] = row[name]
            if name in indexes:
                found |= _index_parts(found, animal, name, indexes[name])
            for figure in (figure for figure in _ADDED if f"{name}_{figure}" in row):
                found[animal, name, figure] = row[f"{name}_{figure}"]
    return found


def _index_parts(found: Figures, animal: str, name: str, index: Mapping[str, Any]) -> Figures:
    """The weighted sums of its traits' parts. There are none if a trait lacks them, or if they do
    not add up to the index, as when the run before had other weights."""
    parts = dict.fromkeys(PARTS, 0.0)
    for trait, weight in index["weights"].items():
        for part in PARTS:
            if (value := found.get((animal, trait, part))) is None:
                return {}
            parts[part] += weight * value
    rest = (found[animal, name, "value"] or 0.0) - sum(parts.values())
    adds_up = abs(rest) <= 1e-6 * (index["genetic_sd"] + sum(map(abs, parts.values())))
    return {(animal, name, part): value for part, value in parts.items()} if adds_up else {}


def _note(summary: Mapping[str, Any], earlier: Tables, in_memory: bool) -> str:
    """Why the run before is not shown, or not in full."""
    if in_memory and "comparison" in summary:
        return "To see the run before too, give the folder of the results."
    if not earlier:
        return "There is no earlier run to compare with."
    if "details" not in earlier:
        return (
            "The run before had no --details, or was made by another release, so it has no parts."
        )
    return ""
