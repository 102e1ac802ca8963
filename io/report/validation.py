"""The page of `validate`."""

from canonblup.io.model.file import ModelFile
from canonblup.io.report.charts import gallery, intervals, scatter_chart
from canonblup.io.report.inputs import full_page
from canonblup.io.report.model import model_section
from canonblup.io.report.page import Block, Cell, Facts, Grid, Page, Section, Table, Text, Tiles
from canonblup.io.report.sire_tests import sire_findings, sire_test_section
from canonblup.io.report.wording import counted, fixed, number, percent, some

_MOST_POINTS = 12_000  # in all plots together
_JUDGED = ("bias", "dispersion")  # the ratio of accuracies has no ideal


def validation_page(model: ModelFile, summary: Facts, details: Facts) -> Page:
    cut = summary["cut"]
    figures = [
        ("Cut", f"{cut['column']} ≥ {cut['value']}"),
        ("Validation animals", f"{summary['validation_animals']:,}"),
        ("Records before the cut", f"{summary['partial']['records']:,}"),
        ("Records in all", f"{summary['whole']['records']:,}"),
    ]
    deviations = {name: of["genetic_sd"] for name, of in summary["statistics"].items()}
    sections = [
        _statistics(summary),
        _predictions(summary, details),
        sire_test_section(summary, details),
        _evaluations(summary),
        model_section(model, summary, details, deviations),
    ]
    opening: list[Block] = [Tiles(figures), _verdict(summary)]
    return full_page("Validation by the LR method", model, summary, details, opening, sections)


def _side(found: Facts, ideal: float) -> int:
    """1 or -1 if the whole interval is above or below the ideal, else 0."""
    if found["lower"] is None:
        return 0
    return int(found["lower"] > ideal) - int(found["upper"] < ideal)


def _verdict(summary: Facts) -> Text:
    statistics, findings = summary["statistics"], []
    for key, ideal, side, words in (
        ("bias", 0, 1, "are too high on average"),
        ("bias", 0, -1, "are too low on average"),
        ("dispersion", 1, -1, "are spread too widely"),
        ("dispersion", 1, 1, "are spread too narrowly"),
    ):
        if names := [n for n, trait in statistics.items() if _side(trait[key], ideal) == side]:
            findings.append(f"Early breeding values {words} for {some(names)}.")
    if findings := findings + sire_findings(summary):
        chance = round(1 / (1 - summary["confidence"]))
        note = f"With a right model, one interval in {chance} still misses its ideal by chance."
        return Text(" ".join([*findings, note]), "alert")
    tested = [t[key]["lower"] is not None for t in statistics.values() for key in _JUDGED]
    if not any(tested):
        return Text("These data give no interval, so they say nothing of the model.", "alert")
    rest = "" if all(tested) else " Some statistics have no interval."
    return Text(f"No interval shows a bias or a wrong dispersion.{rest}", "good")


def _statistics(summary: Facts) -> Section:
    statistics, base = summary["statistics"], summary["common_base"]

    def table(key: str, note: str, ideal: float) -> Table:
        units = [(t["genetic_sd"] or 1) if key == "bias" else 1 for t in statistics.values()]
        ranges = [
            [
                None if (v := trait[key][end]) is None else v / unit
                for end in ("lower", "estimate", "upper")
            ]
            for trait, unit in zip(statistics.values(), units, strict=True)
        ]
        rows: list[list[str | Cell]] = []
        for (name, trait), (low, point, high), picture in zip(
            statistics.items(), ranges, intervals(ranges, ideal), strict=True
        ):
            off = key in _JUDGED and _side(trait[key], ideal)
            limits = "" if low is None else f"{fixed(low, 3)} to {fixed(high, 3)}"
            estimate = Cell(fixed(point, 3) + " *" * bool(off), "flag" if off else "strong", limits)
            rows.append(
                [name, estimate, picture._replace(style="picture flag") if off else picture]
            )
            if key == "bias":
                rows[-1].append(number(trait[key]["estimate"], trait["genetic_sd"] / 10))
        head = ["Trait", "Estimate", "", *(["In units"] if key == "bias" else [])]
        return Table(key.replace("_", " ").capitalize(), head, rows, note=note)

    tables = [
        table("bias", "Mean of partial minus whole, in genetic SD; ideally 0", 0),
        table("dispersion", "Slope of whole on partial; ideally 1", 1),
        table("ratio_of_accuracies", "Their correlation; 1 if the cut records add nothing", 1),
    ]
    blocks: list[Block] = [
        Text(
            "The partial evaluation lacks the records from the cut onwards; the whole one has them "
            "all. They are compared for the animals whose first records were cut, on the base of "
            f"{counted(base['animals'], 'animal')} ({base['definition']}). Under each estimate is "
            f"its {percent(summary['confidence'], 0)} interval; * marks one that excludes the "
            "ideal value.",
            "note",
        ),
        Grid(tables),
        Text("The method is that of Legarra and Reverter (2018).", "note"),
    ]
    return Section("Statistics", blocks)


def _predictions(summary: Facts, details: Facts) -> Section:
    points, charts = details["points"], []
    most = _MOST_POINTS // len(points)
    for name, sample in points.items():
        trait, partial = summary["statistics"][name], sample["partial"][:most]
        slope, ratio = (trait[key]["estimate"] for key in ("dispersion", "ratio_of_accuracies"))
        note = f"Dispersion {fixed(slope)}, ratio of accuracies {fixed(ratio)}"
        charts.append(
            scatter_chart(
                name, note, "Partial (across) and whole (up)", partial, sample["whole"][:most]
            )
        )
    shown, total = len(partial), summary["validation_animals"]
    which = "the" if shown == total else f"a random {shown:,} of the {total:,}"
    text = (
        f"Whole against partial breeding values of {which} validation animals. "
        "With a right model, the points scatter evenly above and below the dashed line of equality."
    )
    return Section("Predictions", [Text(text, "note"), *gallery(charts, "Traits")])


def _evaluations(summary: Facts) -> Section:
    sides = summary["partial"], summary["whole"]
    rows = [[key.title(), *(f"{s[key]:,}" for s in sides)] for key in ("animals", "records")]
    rows += [
        [f"Observations of {trait}", *(f"{s['observations'][trait]:,}" for s in sides)]
        for trait in summary["whole"]["observations"]
    ]
    rows += [[key.title(), *(f"{s[key]:,}" for s in sides)] for key in ("equations", "passes")]
    rows.append(["Relative residual", *(f"{s['relative_residual']:.1e}" for s in sides)])
    table = Table("Data and convergence", ["", "Partial", "Whole"], rows)
    return Section("Evaluations", [table])
