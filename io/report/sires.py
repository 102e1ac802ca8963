"""The list of sires, which the reader can sort by any column."""

from canonblup.io.model.file import ModelFile
from canonblup.io.report.page import Cell, Facts, Section, Table, Text
from canonblup.io.report.wording import BLANK, TIMES, counted, fixed, number, some


def scale_in_words(model: ModelFile) -> str:
    if not (scale := model.spec.scale):
        return ""
    text = f"On the scale, the base is {scale.mean:g} and a genetic SD is {scale.sd:g} points."
    return text + f" It is reversed for {some(scale.reverse)}." * bool(scale.reverse)


def with_parents(animal: Facts) -> Cell:
    parents = [animal["sire"], animal["dam"]]
    below = TIMES.join(parent or "unknown" for parent in parents) if any(parents) else ""
    return Cell(animal["animal"], below=below)


def sire_section(model: ModelFile, details: Facts) -> Section:
    sires = details["sires"]
    if not (listed := sires["listed"]):
        return Section("Sires", [])
    columns = [("Sire", [with_parents(sire) for sire in listed])]
    if any(year is not None for year in sires["born"]):
        born = [Cell(BLANK if year is None else str(year), key=year) for year in sires["born"]]
        columns.append(("Born", born))
    counted_key = "records" if model.spec.genetic.sire_model else "offspring"
    counts = [sire[counted_key] for sire in listed]
    columns.append((counted_key.title(), [Cell(f"{count:,}", key=count) for count in counts]))

    first, scale = len(columns), model.spec.scale
    for name, values in sires["values"].items():
        spread = (details["distributions"][name] or {}).get("deviation", 0.0)
        shown = [number(v, 10 * scale.sd) if scale else number(v, spread, "+") for v in values]
        columns.append((name, [Cell(text, key=v) for text, v in zip(shown, values, strict=True)]))
        if reliabilities := sires["reliabilities"].get(name):
            cells = [Cell(fixed(value), "soft", key=value) for value in reliabilities]
            columns.append((f"{name} reliability", cells))

    leading = next(iter(sires["values"].values()))
    order = sorted(range(len(listed)), key=lambda k: -leading[k])
    rows = [[cells[k] for _, cells in columns] for k in order]
    text = f"All {counted(len(listed), 'sire')}, living or not."
    if len(listed) < sires["count"]:
        text = (
            f"{len(listed):,} of the {sires['count']:,} sires, living or not: the highest in each "
            "trait and index. breeding_values.parquet has all."
        )
    text += f" Click a heading to sort. {scale_in_words(model)}"
    table = Table("", [name for name, _ in columns], rows, sorted_by=first, rising=[0])
    return Section("Sires", [Text(text, "note"), table])
