"""The sections that every page has: the data, their problems, and how it was run."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from canonblup.io.location import digest
from canonblup.io.model.file import ModelFile
from canonblup.io.report.charts import bar
from canonblup.io.report.heterogeneity import heterogeneity_section
from canonblup.io.report.page import (
    Block,
    Bullets,
    Cell,
    Facts,
    Fold,
    Grid,
    Page,
    Section,
    Table,
    Text,
)
from canonblup.io.report.wording import clipped, counted, fixed, number, percent, some

_MOST_MESSAGES = 30


def full_page(
    title: str,
    model: ModelFile,
    summary: Facts,
    details: Facts,
    opening: Sequence[Block],
    sections: Sequence[Section],
) -> Page:
    """Puts the warnings above a command's own sections, and the common sections below."""
    if warnings := summary.get("warnings"):
        opening = [*opening, messages(model, warnings, "alert")]
    common = [_data(model, details), _problems(model, summary, details), _provenance(summary)]
    common.insert(0, heterogeneity_section(model, summary))
    version = summary["versions"]["canonblup"]
    footer = f"Made by canonblup {version} on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC."
    return Page(title, some(model.traits), opening, [*sections, *common], footer)


def messages(model: ModelFile, texts: Sequence[str], style: str = "") -> Bullets:
    shown = [_relative(model, text) for text in texts[:_MOST_MESSAGES]]
    rest = len(texts) - len(shown)
    return Bullets([*shown, f"{rest:,} more are in summary.json."] if rest else shown, style)


def _relative(model: ModelFile, text: str) -> str:
    """The page may be published, so it does not say where the model's folder is."""
    return clipped(re.sub(rf"(?<![^\s'\"(]){re.escape(str(model.folder))}/", "", text), 1000)


def opening_figures(model: ModelFile, summary: Facts) -> list[tuple[str, str]]:
    keys = ("animals", "records") if model.genetic else ("records",)
    figures = [(key.title(), f"{summary[key]:,}") for key in keys]
    if genotypes := summary.get("genotypes"):
        figures.insert(1, ("Genotyped", f"{genotypes['animals']:,}"))
    return figures


def _data(model: ModelFile, details: Facts) -> Section:
    if "pedigree" not in details:
        return Section("Data", [])
    pedigree, records, related = details["pedigree"], details["records"], "pedigree" in model.tables
    traits: list[list[str | Cell]] = []
    for trait, seen in details["observations"].items():
        share, spread = seen["count"] / records["used"], seen["deviation"]
        moments = [number(v if seen["count"] else None, spread) for v in (seen["mean"], spread)]
        traits.append([trait, f"{seen['count']:,}", *moments, percent(share), bar(share)])

    text, groups = "", pedigree["groups"]
    if related:
        text = f"The pedigree has {counted(pedigree['animals'], 'animal')}"
        kind = "metafounder" if model.metafounders else "unknown-parent group"
        text += f" and {counted(groups, kind)}. " if groups else ". "
    text += f"The model uses {counted(records['used'], 'record')}"
    text += f"; {records['empty']:,} more had no value for any trait." if records["empty"] else "."
    observed = Table("Observations", ["Trait", "Count", "Mean", "SD", "Of records", ""], traits)
    animals = [_animals(model, pedigree, records["animals"])] if related else []
    return Section("Data", [Text(text, "note"), observed, *animals])


def _animals(model: ModelFile, pedigree: Facts, recorded: int) -> Grid:
    total, both, founders = (pedigree[key] for key in ("animals", "both_parents", "founders"))

    def shares(counts: Iterable[tuple[str, int]]) -> list[list[str | Cell]]:
        return [[name, f"{n:,}", percent(n / total), bar(n / total)] for name, n in counts]

    names = ["Both parents known", "One parent known", "No parent known", "Sires", "Dams"]
    if model.spec.pedigree.maternal_grandsire:
        names = ["Sire and grandsire known", "One known", "Neither known", "Sires or grandsires"]
    counts = [both, total - both - founders, founders, pedigree["sires"], pedigree["dams"]]
    kinds = [("With records", recorded), *zip(names, counts, strict=False)]
    bounds = [f"{100 * bound:g}" for bound in pedigree["inbreeding_bounds"]]
    classes = ["None", f"Below {bounds[0]}%", *(f"From {bound}%" for bound in bounds)]
    inbred = zip(classes, pedigree["inbreeding_classes"], strict=True)
    head = ["", "Animals", "Share", ""]
    tables = [Table("Pedigree", head, shares(kinds)), Table("Inbreeding", head, shares(inbred))]
    return Grid(tables, "tables")


def _problems(model: ModelFile, summary: Facts, details: Facts) -> Section:
    total, kinds = summary["problems"], details.get("problems", [])
    if not total:
        return Section("Problems", [Text("No row was set aside or repaired.", "note")])

    def place(example: Facts, kind: str) -> str:
        parts = [example["file"]]
        parts += [example[key] and f"{key} {example[key]}" for key in ("row", "animal")]
        return _relative(model, ", ".join(filter(None, parts)) + example["reason"][len(kind) :])

    rows: list[list[str | Cell]] = [
        [
            Cell(kind["kind"], below="\n".join(place(e, kind["kind"]) for e in kind["examples"])),
            f"{kind['rows']:,}",
        ]
        for kind in kinds
    ]
    if rest := total - sum(kind["rows"] for kind in kinds):
        rows.append(["Other reasons", f"{rest:,}"])
    text = f"Set aside in whole or part, or repaired: {counted(total, 'row')}."
    table = Table("", ["Reason, and the first cases", "Rows"], rows)
    note = Text(f"{text} problems.parquet lists them all.", "note")
    return Section("Problems", [note, table] if kinds else [note])


def _provenance(summary: Facts) -> Section:
    def shown(value: Any) -> str:
        return ("yes" if value else "no") if isinstance(value, bool) else str(value)

    def versions(table: str) -> str:
        return ", ".join(str(of["version"]) for of in summary.get("snapshots", {}).get(table, ()))

    options = summary.get("options", {})
    rows = [[key.replace("_", " "), shown(v)] for key, v in options.items() if v is not None]
    inputs = [
        [table, f"{len(files):,}", digest(sorted(files.values()))[:16], versions(table)]
        for table, files in summary["fingerprints"].items()
    ]
    seconds = summary["seconds"]
    total = sum(seconds.values()) or 1
    stages = [[name, fixed(s), bar(s / total)] for name, s in seconds.items()]
    tables = [
        Table("Options", [], rows),
        Table("Versions", [], list(summary["versions"].items())),
        Table("Inputs", ["Table", "Files", "Fingerprint", "Version"], inputs),
        Table("Time", ["Stage", "Seconds", ""], stages),
    ]
    grid = Grid([table for table in tables if table.rows], "tables")
    return Section("Provenance", [Fold("Options, versions, inputs and time", [grid])])
