"""The page of `run`."""

from canonblup.io.model.file import ModelFile
from canonblup.io.report.categories import category_section
from canonblup.io.report.charts import bar_chart, gallery, line_chart
from canonblup.io.report.curves import curve_section
from canonblup.io.report.effects import effect_section
from canonblup.io.report.genotypes import genotype_section, marker_section
from canonblup.io.report.inputs import full_page, messages, opening_figures
from canonblup.io.report.model import model_section
from canonblup.io.report.page import (
    Block,
    Cell,
    Chart,
    Facts,
    Fold,
    Grid,
    Page,
    Section,
    Table,
    Text,
    Tiles,
)
from canonblup.io.report.sires import scale_in_words, sire_section, with_parents
from canonblup.io.report.wording import BLANK, clipped, counted, fixed, number, percent

_RECENT_YEARS = _MOVERS = 10
_FIRST_RUN = "the store holds no earlier result"


def evaluation_page(model: ModelFile, summary: Facts, details: Facts) -> Page:
    figures = [*opening_figures(model, summary), ("Equations", f"{summary['equations']:,}")]
    sections = []
    if "pedigree" in model.tables:
        inbreeding = details["distributions"]["inbreeding"]["mean"]
        figures.append(("Mean inbreeding", percent(inbreeding, 2)))
        sections.append(_trends(model, summary, details))
    figures += [
        ("Problem rows", f"{summary['problems']:,}"),
        ("Iteration", "Converged" if summary["converged"] else "Not converged"),
    ]
    if model.genetic:
        sections += [
            sire_section(model, details),
            _top(model, details),
            _distributions(model, details),
        ]
    sections += [
        category_section(summary),
        curve_section(model, details),
        effect_section(details),
        genotype_section(model, summary, details),
        marker_section(details),
        _changes(model, summary, details),
        _convergence(model, summary),
        model_section(model, summary, details, summary["genetic_sd"]),
    ]
    title = "Genetic evaluation" if model.genetic else "Mixed model"
    return full_page(title, model, summary, details, [Tiles(figures)], sections)


def _value(model: ModelFile) -> str:
    return "transmitting ability" if model.spec.genetic.sire_model else "breeding value"


def _spread(details: Facts, name: str) -> float:
    """The SD of a column, which sets its decimals."""
    return float((details["distributions"].get(name) or {}).get("deviation", 0.0))


def _base(model: ModelFile) -> str:
    if (base := model.spec.base) and base.where:
        return f"Zero is the mean of the animals for which “{base.where}” holds."
    if base:
        return f"Zero is the mean of the animals whose “{base.column}” is {base.value}."
    return "No base is set, so zero is the model's own origin."


def _yearly_change(years: list[int], means: list[float], sizes: list[int]) -> float | None:
    """The regression of the animals' values on their birth year."""
    if len(years) < 2:
        return None
    centre = sum(n * year for n, year in zip(sizes, years, strict=True)) / sum(sizes)
    weights = [n * (year - centre) for n, year in zip(sizes, years, strict=True)]
    products = sum(w * mean for w, mean in zip(weights, means, strict=True))
    return products / sum(w * (year - centre) for w, year in zip(weights, years, strict=True))


def _trends(model: ModelFile, summary: Facts, details: Facts) -> Section:
    trends = details["trends"]
    years, sizes, means = trends["years"], trends["animals"], trends["means"]
    if not years:
        text = "Trends need birth years: give the pedigree a column “born” of years or dates."
        return Section("Trends", [Text(text, "note")])
    recent = slice(-_RECENT_YEARS, None)

    charts = []
    for name in details["top"]:
        slope, note = _yearly_change(years[recent], means[name][recent], sizes[recent]), ""
        if slope is not None:
            note = f"{number(slope, sign='+')} a year"
            index = summary.get("indexes", {}).get(name, {})
            if deviation := index.get("genetic_sd") or summary["genetic_sd"].get(name):
                note += f", or {fixed(slope / deviation, 3, '+')} genetic SD"
        charts += line_chart(name, note, "Birth year", years, means[name], level=0)
    inbred = [100 * mean for mean in means["inbreeding"]]
    slope = _yearly_change(years[recent], inbred[recent], sizes[recent])
    note = "" if slope is None else f"{fixed(slope, 3, '+')} percentage points a year"
    born = f"{trends['undated']:,} more have no birth year" if trends["undated"] else ""
    population = [
        *line_chart("Inbreeding, %", note, "Birth year", years, inbred, style="second", level=0),
        bar_chart("Animals born", born, "Birth year", years, sizes, 1, style="third"),
    ]

    rows = [
        [str(year), f"{sizes[k]:,}", percent(means["inbreeding"][k], 2)]
        + [number(means[name][k], _spread(details, name)) for name in details["top"]]
        for k, year in enumerate(years)
    ]
    table = Table("", ["Birth year", "Animals", "Inbreeding", *details["top"]], rows)
    text = f"Mean {_value(model)} by birth year. {_base(model)}"
    if len(years) > 1:
        text += f" Yearly changes are fitted to {years[recent][0]}{BLANK}{years[-1]}."
    blocks = [Text(text, "note"), *gallery(charts, "Genetic trends"), Grid(population)]
    return Section("Trends", [*blocks, Fold("The means as a table", [table])])


def _top(model: ModelFile, details: Facts) -> Section:
    dated, related = bool(details["trends"]["years"]), "pedigree" in model.tables

    def table(name: str, animals: list[Facts]) -> Table:
        shown = animals[0]["values"]
        others = [other for other in details["top"] if other != name and other in shown]
        reliability = [key for key in [f"{name}_reliability"] if key in shown]
        reliability = [key for key in reliability if key not in details["top"]]
        scale = model.spec.scale
        head = ["Animal", name, *["Scaled"] * bool(scale)]
        head += [*["Reliability" for _ in reliability], *others]
        head += ["Inbreeding", "Records", "Offspring"] if related else ["Records"]
        head += ["Born"] * dated
        rows = []
        for animal in animals:
            values = animal["values"]
            row: list[str | Cell] = [with_parents(animal)]
            row += [Cell(number(values[name], _spread(details, name), "+"), "strong")]
            row += [number(values[f"{name}_scaled"], 10 * scale.sd)] if scale else []
            row += [fixed(values[key]) for key in reliability]
            row += [number(values[other], _spread(details, other), "+") for other in others]
            row += [percent(values["inbreeding"])] * related
            row += [f"{animal['records']:,}", f"{animal['offspring']:,}"]
            rows.append(
                [*row, BLANK if animal["born"] is None else str(animal["born"])][: len(head)]
            )
        return Table("", head, rows)

    second = "maternal grandsire" if model.spec.pedigree.maternal_grandsire else "dam"
    text = "The extremes among all animals, living or not"
    text += f", each with its sire and {second}" * related
    text += ". Values are in the traits' own units."
    if model.spec.genetic.sire_model:
        text += " They are transmitting abilities, which are half of the breeding values."
    if any(effect.curve for effect in model.genetic):
        text += " Where a trait has a curve, its value is the curve's mean."
    blocks: list[Block] = [Text(f"{text} {_base(model)} {scale_in_words(model)}", "note")]
    for k, (name, ends) in enumerate(details["top"].items()):
        if len(ends["highest"]) > 1 and not _spread(details, name):
            blocks.append(Text(f"All animals have the same value for {name}.", "note"))
            continue
        lowest = Fold(f"Lowest for {name}", [table(name, ends["lowest"])])
        blocks.append(Fold(f"Highest for {name}", [table(name, ends["highest"]), lowest], not k))
    return Section("Top animals", blocks)


def _distributions(model: ModelFile, details: Facts) -> Section:
    def histogram(name: str, x_label: str, style: str) -> Chart:
        column = details["distributions"][name]
        least, most, counts, spread = (column[k] for k in ("least", "most", "counts", "deviation"))
        mean, low, high = (number(v, spread) for v in (column["mean"], least, most))
        note = f"Mean {mean}, SD {number(spread)}, from {low} to {high}"
        width = (most - least) / len(counts)
        centres = [least + (k + 0.5) * width for k in range(len(counts))]
        return bar_chart(name, note, x_label, centres, counts, width, style=style)

    values = [histogram(name, _value(model).capitalize(), "") for name in details["top"]]
    reliabilities = [
        histogram(name, "Reliability", "third")
        for name, column in details["distributions"].items()
        if column and name.endswith("_reliability") and name not in details["top"]
    ]
    note = Text("The number of animals in each class of values.", "note")
    blocks = [note, *gallery(values, "Breeding values"), *gallery(reliabilities, "Reliabilities")]
    return Section("Distributions", blocks)


def _changes(model: ModelFile, summary: Facts, details: Facts) -> Section:
    reasons, comparison = summary["reasons"], summary.get("comparison")
    blocks: list[Block] = []
    if not reasons:
        blocks.append(Text("Nothing changed since the last run, so its result stands."))
    elif reasons != [_FIRST_RUN]:
        blocks += [Text("Why the work was done again:", "note"), messages(model, reasons)]
    if not (comparison and reasons):
        return Section("Changes", blocks)
    counts = {"Animals added": "animals_added", "Animals removed": "animals_removed"}
    counts = counts if model.genetic else {}
    if comparison["records_removed"] is None:
        counts["Net change in records"] = "records_added"
    else:
        counts |= {"Records added": "records_new", "Records removed": "records_removed"}
    blocks.append(Tiles([(title, fixed(comparison[key], 0)) for title, key in counts.items()]))
    blocks += _shifts("Animals in both runs", comparison, details)
    blocks += _shifts("Sires in both runs", comparison["sires"], details)
    blocks += _movers(" among sires", comparison["sires"], details)
    return Section("Changes", blocks + _movers("", comparison, details))


def _shifts(title: str, comparison: Facts, details: Facts) -> list[Block]:
    head = ["Trait", "Correlation", "Mean shift", "Mean shift, SD", "Largest change, SD"]
    rows = [
        [
            name,
            fixed(change["correlation"], 4),
            number(change["mean_shift"], _spread(details, name) / 10, "+"),
            fixed(change["mean_shift_sd"], 3, "+"),
            fixed(change["largest_change_sd"], 3),
        ]
        for name, change in comparison["traits"].items()
    ]
    note = "SD is the genetic standard deviation of the trait or index"
    return [Table(title, head, rows, note=note)] if rows else []


def _movers(among: str, comparison: Facts, details: Facts) -> list[Block]:
    head = ["Animal", "Trait", "Before", "After", "Change, SD"]
    rows = [
        [clipped(mover["animal"]), mover["trait"]]
        + [number(mover[k], _spread(details, mover["trait"]), "+") for k in ("before", "after")]
        + [fixed(mover["change_sd"], 2, "+")]
        for mover in comparison["movers"]
    ]
    blocks: list[Block] = []
    if rows:
        blocks.append(Table(f"Largest changes{among}", head, rows[:_MOVERS], words=2))
    if rest := rows[_MOVERS:]:
        blocks.append(Fold(f"More changes{among}", [Table("", head, rest, words=2)]))
    return blocks


def _convergence(model: ModelFile, summary: Facts) -> Section:
    history = summary["history"]
    passes = [step["passes"] for step in history]
    text = f"The relative residual, recomputed at the end, is {summary['relative_residual']:.1e}."
    if summary["passes"]:
        text = (
            f"Solving took {counted(summary['passes'], 'pass', 'passes')} over the records. {text}"
        )
    charts = []
    measures = [
        ("residual", "Relative residual", "Of the equations", summary["options"]["tolerance"]),
        ("error", "Estimated error", "The largest in a breeding value, in genetic SD", None),
    ]
    for key, title, note, level in measures if model.genetic else measures[:1]:
        ys = [step[key] for step in history]
        charts += line_chart(
            title, note, "Pass", passes, ys, style="third", level=level, logarithmic=True
        )
    return Section("Convergence", [Text(text, "note"), *gallery(charts)])
