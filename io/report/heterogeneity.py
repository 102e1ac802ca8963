"""The section on the factors of [heterogeneity]."""

from itertools import pairwise

from canonblup.io.model.file import ModelFile
from canonblup.io.report.charts import bar_chart, gallery
from canonblup.io.report.page import Facts, Section, Table, Text
from canonblup.io.report.wording import clipped, fixed, percent, some

_TITLE = "Unequal variances"


def heterogeneity_section(model: ModelFile, summary: Facts) -> Section:
    """A validation shows those of its whole evaluation."""
    spec, found = model.spec.heterogeneity, summary.get("whole", summary).get("heterogeneity", {})
    traits = {name: of for name, of in found.items() if of["classes"]}
    if not (spec and traits):
        return Section(_TITLE, [])
    text = (
        "Each record's deviation from its fixed effects was multiplied by the factor of its class "
        f"of {some(spec.columns)}. A class that varies more than most has a factor below 1."
    )
    rows, charts = [], []
    for name, of in traits.items():
        figures = (
            f"{of['classes']:,}",
            fixed(of["lowest"]),
            fixed(of["highest"]),
            percent(of["spread"]),
        )
        rows.append([clipped(name), *figures])
        edges, counts = of["histogram"]["edges"], of["histogram"]["counts"]
        centres = [(low + high) / 2 for low, high in pairwise(edges)]
        charts.append(bar_chart(name, "Classes", "Factor", centres, counts, edges[1] - edges[0]))
    table = Table("Factors", ["Trait", "Classes", "Lowest", "Highest", "SD of the factors"], rows)
    return Section(_TITLE, [Text(text, "note"), table, *gallery(charts)])
