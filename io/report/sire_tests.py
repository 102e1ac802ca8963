"""The validation on bulls, as the report and the terminal word it."""

from collections.abc import Iterator
from typing import NamedTuple

from canonblup.io.report.charts import gallery, line_chart, scatter_chart
from canonblup.io.report.page import Block, Cell, Facts, Section, Table, Text
from canonblup.io.report.wording import fixed, some

NO_PASS = (
    "These tests follow Interbull's, but are not its programs, and are no pass of its validation."
)


class _Test(NamedTuple):
    title: str
    ideal: float
    above: str  # what it means if the whole interval lies above the ideal
    below: str


_TESTS = {
    "slope_on_partial": _Test(
        "Slope on earlier value",
        1,
        "Bulls' early values are spread too narrowly",
        "Bulls' early values are spread too widely",
    ),
    "slope_on_parent_average": _Test(
        "Slope on parent average",
        1,
        "Bulls' parent averages are spread too narrowly",
        "Bulls' parent averages are spread too widely",
    ),
    "dyd_trend": _Test(
        "DYD within bull, genetic SD a year",
        0,
        "A bull's later daughters do better than his first",
        "A bull's later daughters do worse than his first",
    ),
    "mendelian_variance_trend": _Test(
        "Mendelian variance, % a year",
        0,
        "The Mendelian variance rises over the years",
        "The Mendelian variance falls over the years",
    ),
}
HEAD = ("Trait", "Test", "Animals", "Estimate", "Interval", "Ideal", "R2")


def _side(key: str, found: Facts) -> int:
    if found.get("lower") is None:
        return 0
    return int(found["lower"] > _TESTS[key].ideal) - int(found["upper"] < _TESTS[key].ideal)


def rows(summary: Facts) -> Iterator[list[str]]:
    """Under `HEAD`. An estimate ends with * if its interval excludes the ideal."""
    for name, tests in summary["sire_tests"].items():
        deviation = summary["statistics"][name]["genetic_sd"]
        units = {"dyd_trend": deviation or 1.0, "mendelian_variance_trend": 0.01}
        for key, found in tests.items():
            if found["estimate"] is None:
                continue
            point, low, high = (
                "" if found[end] is None else fixed(found[end] / units.get(key, 1), 3)
                for end in ("estimate", "lower", "upper")
            )
            yield [
                name,
                _TESTS[key].title,
                f"{found['count']:,}",
                f"{point}{' *' * bool(_side(key, found))}",
                low and f"{low} to {high}",
                f"{_TESTS[key].ideal:g}",
                "" if found["r_squared"] is None else fixed(found["r_squared"]),
            ]


def notes(summary: Facts) -> list[str]:
    """On what was skipped."""
    traits: dict[str, dict[str, None]] = {}
    for name, tests in summary["sire_tests"].items():
        for note in filter(None, (found["note"] for found in tests.values())):
            traits.setdefault(note, {})[name] = None
    every = len(summary["sire_tests"])
    return [
        note if len(of) == every else f"{some(list(of))}: {note}" for note, of in traits.items()
    ]


def sire_findings(summary: Facts) -> list[str]:
    found = []
    for key, test in _TESTS.items():
        for side, words in ((1, test.above), (-1, test.below)):
            tests = summary.get("sire_tests", {}).items()
            if names := [name for name, of in tests if _side(key, of[key]) == side]:
                found.append(f"{words} for {some(names)}.")
    return found


def sire_test_section(summary: Facts, details: Facts) -> Section:
    if "sire_tests" not in summary:
        return Section("Bulls", [])
    text = (
        "Bulls whose recorded offspring all came after the cut have their deregressed proofs "
        "regressed on what was known of them before it. The two trends use all records."
    )
    blocks: list[Block] = [Text(f"{text} {NO_PASS}", "note")]
    table: list[list[str | Cell]] = [
        [*row[:3], Cell(row[3], "flag" if row[3].endswith("*") else "strong"), *row[4:]]
        for row in rows(summary)
    ]
    blocks += [Table("", HEAD, table, words=2)] if table else []
    blocks += [Text(note, "note") for note in notes(summary)]
    charts = []
    for name, drawn in details["sire_tests"].items():
        if bulls := drawn["slope_on_partial"]:
            axes = "Earlier (across) and deregressed (up)"
            charts.append(scatter_chart(name, "Bulls' proofs", axes, *bulls))
        if years := drawn["dyd_trend"]:
            note = "DYD, less the bull's mean"
            charts += line_chart(name, note, "Year of the bull's use", *years, level=0)
        if years := drawn["mendelian_variance_trend"]:
            note = "Mendelian variance, over what the model expects"
            charts += line_chart(name, note, "Birth year", *years, style="second", level=1)
    return Section("Bulls", [*blocks, *gallery(charts)])
