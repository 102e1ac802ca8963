"""The section on categorical traits."""

from canonblup.io.report.page import Block, Facts, Grid, Section, Table, Text
from canonblup.io.report.wording import BLANK, clipped, fixed, percent

_HEAD = ("Category", "Lower threshold", "Records", "Observed", "Expected")


def category_section(summary: Facts) -> Section:
    tables = []
    for name, of in summary.get("categories", {}).items():
        thresholds = [BLANK, *(fixed(value, 3) for value in summary["thresholds"][name])]
        columns = of["categories"], thresholds, of["records"], of["observed"], of["expected"]
        rows = [
            [clipped(category), threshold, f"{records:,}", percent(observed), percent(expected)]
            for category, threshold, records, observed, expected in zip(*columns, strict=True)
        ]
        tables.append(Table(name, _HEAD, rows))
    text = (
        "Breeding values of these traits are on the scale of the liability. The expected shares "
        "are those at the records' fitted values. A rare category is expected somewhat less often "
        "than it is observed, since the fitted values vary less than the true ones."
    )
    blocks: list[Block] = [Text(text, "note"), Grid(tables)]
    return Section("Categories", blocks * bool(tables))
