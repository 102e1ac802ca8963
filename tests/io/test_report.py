"""The report's figures against the published tables, and results that are hard to draw."""

import json
import re
import tomllib
from functools import reduce
from html.parser import HTMLParser
from operator import add
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import canonblup
from canonblup.io.report.charts import axis
from canonblup.io.report.wording import number
from canonblup.stages.publish import animals as slicing
from canonblup.stages.publish import overview, sire_list
from canonblup.stages.publish.tally import Counts, Range
from populations import in_order, population


class Report(HTMLParser):
    """The text of a page, and the rows of each table under the heading that precedes it."""

    def __init__(self, folder):
        super().__init__()
        self.source = (folder / "report.html").read_text(encoding="utf-8")
        self.tables, self._heading, self._piece, self.text = {}, "", "", ""
        self.feed(self.source.partition("</head>")[2])
        assert not re.findall(r"\b(?:nan|inf|None)\b(?!</td>)", self.source)

    def handle_starttag(self, tag, attributes):
        self._piece = f"{self._piece}|" if tag == "small" else self._piece
        if tag in ("h2", "summary", "strong", "td", "th"):
            self._piece = ""
        elif tag == "table":
            self.tables[self._heading] = []
        elif tag == "tr":
            self.tables[self._heading].append([])

    def handle_data(self, data):
        self._piece += data
        self.text += data.replace("\N{NO-BREAK SPACE}", " ")

    def handle_endtag(self, tag):
        if tag in ("h2", "summary", "strong"):
            self._heading = self._piece
        elif tag in ("td", "th"):
            self.tables[self._heading][-1].append(" ".join(self._piece.split()))

    def column(self, heading, name, line=0):
        """`line` 1 is the small print under a cell."""
        head, *rows = self.tables[heading]
        return [[*row[head.index(name)].split("|"), ""][line] for row in rows]

    def agrees(self, heading, name, expected, line=0):
        """Each figure is the expected one, rounded to the decimals shown."""
        shown = [re.sub("[,%*± ]", "", text) for text in self.column(heading, name, line)]
        for text, value in zip(shown, expected, strict=True):
            assert abs(float(text) - value) <= 0.50001 * 10.0 ** -len(text.partition(".")[2])


def report_of(made, folder, **options):
    result = made.run(out=folder, **options)
    return result, Report(folder)


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    made = population(3, ("gaps", "lacking", "repeated", "maternal", "groups", "selfing"), 2, 200)
    made.model["base"] = {"column": "born", "value": 2001}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(overview, "_SLICE_ROWS", 37)
        result, report = report_of(made, tmp_path_factory.mktemp("rich"))
    return made, result, report, result.breeding_values.join(made.frames()["pedigree"], on="animal")


@pytest.mark.parametrize("end", ["Highest", "Lowest"])
def test_rankings_are_those_of_the_published_table(rich, end):
    made, _, report, animals = rich
    outputs = ["y1", "y2", *(f"{name}_maternal" for name in made.model["genetic"]["maternal"])]
    for name in outputs:
        best, heading = animals.sort(name, descending=end == "Highest")[:10], f"{end} for {name}"
        assert report.column(heading, "Animal") == best["animal"].to_list()
        for other in outputs:
            report.agrees(heading, other, best[other])
        report.agrees(heading, "Inbreeding", 100 * best["inbreeding"])
        report.agrees(heading, "Born", best["born"])
        young = [sum(a in (r["sire"], r["dam"]) for r in made.pedigree) for a in best["animal"]]
        report.agrees(heading, "Offspring", young)
        parents = report.column(heading, "Animal", 1)
        for text, sire, dam in zip(parents, best["sire"], best["dam"], strict=True):
            assert re.findall(r"a\d+", text) == [p for p in (sire, dam) if p and p[0] == "a"]


def test_trends_are_the_means_by_birth_year(rich):
    made, _, report, animals = rich
    years = animals.group_by("born").agg(pl.len(), pl.mean("y1", "y2", "inbreeding")).sort("born")
    for shown, name in {"Birth year": "born", "Animals": "len", "y1": "y1", "y2": "y2"}.items():
        report.agrees("The means as a table", shown, years[name])
    report.agrees("The means as a table", "Inbreeding", 100 * years["inbreeding"])
    slope = np.polyfit(animals["born"], animals["y1"], 1)[0]
    assert f"a year, or {slope / made.deviations()[0]:+.3f} genetic SD" in report.text
    assert "Zero is the mean of the animals whose “born” is 2001." in report.text


def test_counts_of_the_data_and_their_problems(rich):
    _, result, report, animals = rich
    known = animals.select(pl.col("sire", "dam").str.starts_with("a").fill_null(False))
    parents = known.sum_horizontal()
    counts = dict(row[:2] for row in report.tables["Pedigree"])
    assert counts["Both parents known"] == str((parents == 2).sum())
    assert counts["No parent known"] == str((parents == 0).sum())
    assert counts["Sires"] == str(animals["sire"].filter(known["sire"]).n_unique())
    assert counts["Dams"] == str(animals["dam"].filter(known["dam"]).n_unique())
    classes = np.histogram(animals["inbreeding"], [0, 1e-12, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1])[0]
    report.agrees("Inbreeding", "Animals", classes)
    report.agrees("Observations", "Count", result.summary["observations"].values())

    assert result.problems.height
    listed = {text.split("|")[0]: (text, rows) for text, rows in report.tables["Problems"][1:]}
    kinds = result.problems.group_by(kind=pl.col("reason").str.split(":").list.first())
    for (kind,), rows in kinds:
        assert listed[kind][1] == str(rows.height)
        _, row, animal, reason = rows.row(0)[:4]
        assert f"row {row}, animal {animal}{reason.removeprefix(kind)}" in listed[kind][0]


def test_heritability_counts_every_component(tmp_path):
    made = population(1, ("maternal", "permanent"), traits=1)
    made.model["genetic"]["covariance"] = [[30, -5], [-5, 10]]
    made.model["random"]["pe"]["covariance"] = 15
    made.model["residual"]["covariance"] = 50
    _, report = report_of(made, tmp_path)
    report.agrees("Variances, as given", "Phenotypic", [100])
    report.agrees("Variances, as given", "Heritability", [0.3])
    report.agrees("Correlations: genetic", "y1", [-5 / 300**0.5])


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        (["2018-03-01", "2018-12-31 10:00:00", "1999/1/2"], {"1999": 10, "2018": 20}),
        (["1.3.2018", "01MAR2019", "2020.0"], {"2018": 10, "2019": 10, "2020": 10}),
        (["20180301", "19122011", "201803"], {"2011": 10, "2018": 20}),
        (["2018", "0", "9999"], {"2018": 10}),
        (["0", "1", "2"], {"0": 10, "1": 10, "2": 10}),
        (["0", "85", "86"], {"85": 10, "86": 10}),
        (["98", "99", "01"], {}),
        (["spring", "autumn", None], {}),
        ([None, None, None], {}),
    ],
)
def test_birth_years_from_years_and_dates(tmp_path, labels, years):
    made = population(2)
    for k, row in enumerate(made.pedigree):
        row["born"] = labels[k % 3]
    _, report = report_of(made, tmp_path)
    rows = report.tables.get("The means as a table", [])[1:]
    assert {row[0]: int(row[1]) for row in rows} == years
    assert ("Trends need birth years" in report.text) == (not years)
    assert ("have no birth year" in report.text) == (0 < sum(years.values()) < 30)


def test_a_rerun_shows_what_changed(tmp_path):
    made = population(4)
    first, report = report_of(made, tmp_path)
    assert "Changes" not in report.text
    _, again = report_of(made, tmp_path)
    assert "Nothing changed" in again.text
    assert again.tables["Highest for y1"] == report.tables["Highest for y1"]

    made.records[0]["y1"] *= 3
    made.pedigree.append({"animal": "new", "sire": "a0", "dam": "a1", "born": 2003})
    second, report = report_of(made, tmp_path)
    assert all(reason in report.text for reason in second.summary["reasons"])
    assert "Animals added1" in report.text
    both = first.breeding_values.join(second.breeding_values, on="animal")
    expected = [np.corrcoef(both[name], both[f"{name}_right"])[0, 1] for name in ("y1", "y2")]
    report.agrees("Animals in both runs", "Correlation", expected)
    assert report.column("Largest changes", "Animal")[0] == made.records[0]["animal"]


def test_the_page_does_not_say_where_the_files_are(tmp_path):
    made = population(5)
    made.records[0]["animal"] = None
    model = made.write(tmp_path / "private")
    text = model.read_text().replace('"records.csv"', json.dumps(str(model.parent / "records.csv")))
    model.write_text(text)
    canonblup.run(model, out=tmp_path / "out")
    report = Report(tmp_path / "out")
    assert "records.csv, row" in report.text
    assert "private" not in report.source


def test_index_and_reliabilities_follow_their_animals(tmp_path):
    made = population(9, ("gaps",))
    made.model["index"] = {"weights": {"y1": 2, "y2": -0.5}}
    result, report = report_of(made, tmp_path, reliability="approximate")
    best = result.breeding_values.top_k(10, by="index").sort("index", descending=True)
    assert report.column("Highest for index", "Animal") == best["animal"].to_list()
    report.agrees("Highest for index", "index", best["index"])
    worst = result.breeding_values.sort("y2")[:10]
    report.agrees("Lowest for y2", "Reliability", worst["y2_reliability"])
    assert "y1_reliability" in report.text


@pytest.mark.parametrize("most", [300, 7])
def test_the_list_of_sires_has_the_best_of_each_column(tmp_path, monkeypatch, most):
    monkeypatch.setattr(sire_list, "_MOST_ROWS", most)
    monkeypatch.setattr(slicing, "SLICE_ROWS", 25)
    made = population(9, ("gaps", "groups"), animals=80)
    made.model["indexes"] = {"merit": {"weights": {"y1": 2, "y2": -0.5}}}
    made.model["scale"] = {"reverse": ["y2"]}
    result, report = report_of(made, tmp_path, reliability="approximate")
    fathers = [row["sire"] for row in made.pedigree]
    sires = result.breeding_values.filter(pl.col("animal").is_in(fathers))
    listed = in_order(sires, report.column("Sires", "Sire"))
    assert listed.height == min(most, sires.height)
    assert (f"7 of the {sires.height} sires" in report.text) == (most == 7)
    assert listed["merit"].is_sorted(descending=True)
    report.agrees("Sires", "Offspring", map(fathers.count, listed["animal"]))
    for name in ("merit", "y1", "y2"):
        assert {*sires.top_k(2, by=f"{name}_scaled")["animal"]} <= {*listed["animal"]}
        report.agrees("Sires", name, listed[f"{name}_scaled"])
        report.agrees("Sires", f"{name} reliability", listed[f"{name}_reliability"].round(4))


def test_the_page_of_reml_shows_the_estimates(tmp_path):
    made = population(10, ("repeated", "permanent"), animals=150)
    del made.model["genetic"]["covariance"]
    summary = canonblup.reml(made.model, **made.frames(), out=tmp_path).summary
    report, residual = Report(tmp_path), summary["components"]["residual"]
    shares = summary["heritability"].values()
    report.agrees("Heritabilities", "Heritability", [share["estimate"] for share in shares])
    for line, key in enumerate(("covariance", "standard_error")):
        report.agrees("Covariances: residual", "y1", [row[0] for row in residual[key]], line)
    report.agrees("Correlations: residual", "y1", [residual["correlation"][1][0]])
    assert report.column("Iterations", "Log-likelihood")[-1] == f"{summary['log_likelihood']:,.6f}"
    assert all(warning in report.text for warning in summary["warnings"])


def test_the_page_of_reml_draws_a_profile(tmp_path):
    made = population(11, traits=1, animals=150)
    summary = canonblup.reml(
        made.model, **made.frames(), method="tridiagonal", out=tmp_path
    ).summary
    low, high = summary["heritability_interval"]["y1"]
    assert f"95% interval {low:.3f} to {high:.3f}" in Report(tmp_path).text


def test_the_page_of_validate_names_a_wrong_dispersion(tmp_path):
    model = Path(canonblup.simulate(animals=12_000, traits=1, out=tmp_path))
    wrong = tomllib.loads(model.read_text())
    wrong |= {"genetic": {"covariance": 1}, "residual": {"covariance": 99}}
    model.write_text(tomli_w.dumps(wrong))
    summary = canonblup.validate(model, cut="year=2018", out=tmp_path / "out").summary
    report, trait = Report(tmp_path / "out"), summary["statistics"]["trait1"]
    report.agrees("Bias", "Estimate", [trait["bias"]["estimate"] / trait["genetic_sd"]])
    report.agrees("Dispersion", "Estimate", [trait["dispersion"]["estimate"]])
    report.agrees("Ratio of accuracies", "Estimate", [trait["ratio_of_accuracies"]["estimate"]])
    assert "are spread too narrowly for trait1" in report.text
    assert "too widely" not in report.text


def test_validation_with_an_undated_record_and_a_trait_without_variance(tmp_path):
    made = population(12, animals=60)
    made.model["genetic"]["covariance"] = [[1.0, 0.0], [0.0, 0.0]]
    for k, row in enumerate(made.records):
        row["year"] = k // 40
    made.records[0]["year"] = None
    canonblup.validate(made.model, **made.frames(), cut="year=1", out=tmp_path)
    assert "or repaired: 1 row." in Report(tmp_path).text
    assert Report(tmp_path).column("Dispersion", "Estimate")[1] == "\N{EN DASH}"


def test_one_animal_and_no_round_of_iteration(tmp_path):
    model = {"traits": ["y"], "genetic": {"covariance": 1}, "residual": {"covariance": 2}}
    pedigree = pl.DataFrame({"animal": ["only"], "sire": ["0"], "dam": ["0"], "born": [2020]})
    records = pl.DataFrame({"animal": ["only"], "y": [3.0]})
    canonblup.run(model, pedigree=pedigree, records=records, out=tmp_path)
    assert Report(tmp_path).column("Highest for y", "Animal") == ["only"]


def test_a_trait_without_variance_and_one_without_observations(tmp_path):
    made = population(6, traits=3)
    made.model["genetic"]["covariance"] = np.diag([1.0, 0.0, 1.0]).tolist()
    for row in made.records:
        row["y3"] = None
    _, report = report_of(made, tmp_path)
    assert "All animals have the same value for y2." in report.text
    assert report.column("Observations", "Count")[2] == "0"


def test_sixty_traits_and_endless_ids_stay_small(tmp_path):
    made = population(7, traits=60, animals=12)
    for row in (*made.pedigree, *made.records):
        row |= {key: row[key] + "x" * 900 for key in ("animal", "sire", "dam") if row.get(key)}
    _, report = report_of(made, tmp_path)
    assert report.column("Highest for y60", "Animal")[0].endswith("x…")
    assert len(report.source) < 1_500_000


@given(st.lists(st.integers(-20, 20) | st.none(), min_size=1), st.integers(1, 30))
def test_a_tally_in_slices_equals_one_of_the_whole(numbers, size):
    values = np.array(numbers, float) / 4
    cohort = np.arange(len(values)) % 3
    slices = [slice(start, start + size) for start in range(0, len(values), size)]
    whole = reduce(add, (Range.of(values[rows], rows.start, True) for rows in slices))
    tally = reduce(add, (Counts.of(values[rows], cohort[rows], 3, whole) for rows in slices))

    known, found = values[~np.isnan(values)], tally.distribution(whole)
    json.dumps([found, tally.trend()], allow_nan=False)
    for end, sign in (("highest", -1), ("lowest", 1)):
        order = np.argsort(sign * values, kind="stable")[: min(len(known), 10)]
        assert whole.extremes()[end].tolist() == order.tolist()
    for year, mean in enumerate(tally.trend()):
        own = values[(cohort == year) & ~np.isnan(values)]
        assert mean == (pytest.approx(own.mean()) if len(own) else None)
    if len(known):
        assert [found["mean"], found["deviation"]] == pytest.approx([known.mean(), known.std()])
        assert sum(found["counts"]) == len(known)
    else:
        assert found is None


def test_a_histogram_equals_numpys():
    values = np.random.default_rng(0).normal(1e6, 3, 5000)
    whole = Range.of(values, 0, False)
    found = Counts.of(values, np.zeros(5000, np.intp), 1, whole).distribution(whole)
    assert found["counts"] == np.histogram(values, 40)[0].tolist()


@given(st.floats(-1e100, 1e100), st.floats(-1e100, 1e100), st.booleans())
def test_an_axis_holds_any_range_with_a_few_true_labels(a, b, widen):
    found = axis(min(a, b), max(a, b), widen=widen)
    assert all(0 <= found.across(value) <= 100 for value in (a, b))
    assert 1 <= len(found.marks) <= 8
    for at, label in found.marks:
        read = float(label.replace("k", "e3").replace("M", "e6"))
        assert abs(read - at) <= (found.stop - found.start) / 100


def test_numbers_have_the_digits_of_their_scale():
    assert number(1234.56, 250, "+") == "+1,235"
    assert number(0.012345, 0.02) == "0.0123"
    assert number(-0.00001, 5, "+") == "0.00"
    assert number(3e-9) == "3.00e-09"
