import datetime
import json
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from tiers import cases

import canonblup
import dense
from canonblup import InputError
from canonblup.solvers.lr import Comparison
from populations import Population, in_order, population

CUT = "year=2018"


def dated(seed, features=(), animals=60):
    """Younger animals have later records; with repeated records, some span the cut."""
    made, seen = population(seed, features, animals=animals), {}
    for record in made.records:
        seen[record["animal"]] = seen.get(record["animal"], -1) + 1
        record["year"] = 2012 + 9 * int(record["animal"][1:]) // animals + seen[record["animal"]]
    return made


def validate(made, cut=CUT, **options):
    return canonblup.validate(made.model, cut=cut, **made.frames(), **options)


class TwoSolves:
    """Both evaluations as dense linear maps of the observations."""

    def __init__(self, made):
        early = [r for r in made.records if r["year"] is not None and r["year"] < 2018]
        self.partial = dense.assemble(made.model, made.pedigree, early)
        self.whole = made.dense()
        before, ever = (
            {r["animal"] for r, _ in d.observations} for d in (self.partial, self.whole)
        )
        self.animals = sorted(ever - before)
        base = made.model.get("base")
        born = {row["animal"] for row in made.pedigree if base and row["born"] == base["value"]}
        names = self.whole.animals
        mean = np.array([name in (born or before) for name in names]) / len(born or before)
        self.on_base = np.eye(len(names))[[names.index(a) for a in self.animals]] - mean

    def maps(self, j):
        """From each side's y to the validation animals' values of output j, on the base."""
        for side in (self.partial, self.whole):
            weights = side.genetic @ side.z.T @ side.projection()
            if groups := side.fixed_groups.shape[1]:
                white = np.linalg.inv(np.linalg.cholesky(side.v))
                weights += (
                    side.fixed_groups @ (np.linalg.pinv(white @ side.x, 1e-11) @ white)[-groups:]
                )
            yield self.on_base @ weights[j :: len(side.outputs)]

    def change(self, j):
        """The map from the whole y to the partial values, and to the whole ones."""
        partial, whole = self.maps(j)
        place = {(id(r), t): k for k, (r, t) in enumerate(self.whole.observations)}
        padded = np.zeros_like(whole)
        padded[:, [place[id(r), t] for r, t in self.partial.observations]] = partial
        return padded, whole


@cases(
    "features",
    [
        (),
        ("gaps", "trait_effects", "covariates", "lacking", "weights"),
        ("repeated", "permanent", "random", "gaps"),
        ("maternal", "groups"),
        ("fixed_groups",),
        ("singular", "group_by", "base"),
    ],
    quick=[0, 3],
    ids=lambda features: "+".join(features) or "plain",
)
def test_statistics_and_errors_equal_those_of_two_dense_solves(features):
    made = dated(3, set(features) - {"base"})
    if "base" in features:
        made.model["base"] = {"column": "born", "value": 2000}
    result, reference = validate(made, tolerance=1e-10), TwoSolves(made)
    assert sorted(result.animals["animal"]) == reference.animals
    table = in_order(result.animals, reference.animals)
    for j, (name, sd) in enumerate(zip(reference.whole.outputs, made.deviations(), strict=True)):
        p, w = (
            reference.on_base @ d.solve()[0][:, j] for d in (reference.partial, reference.whole)
        )
        np.testing.assert_allclose(table[f"{name}_partial"], p, atol=1e-6 * sd)
        np.testing.assert_allclose(table[f"{name}_whole"], w, atol=1e-6 * sd)
        found = result.summary["statistics"][name]
        assert found["bias"]["estimate"] == pytest.approx(p.mean() - w.mean(), abs=1e-6 * sd)
        assert found["dispersion"]["estimate"] == pytest.approx(np.polyfit(p, w, 1)[0], abs=1e-6)
        correlation = np.corrcoef(p, w)[0, 1]
        assert found["ratio_of_accuracies"]["estimate"] == pytest.approx(correlation, abs=1e-6)

        change = np.subtract(*reference.change(j))
        variance, centred = change @ reference.whole.v @ change.T, p - p.mean()
        slope_error = np.sqrt(centred @ variance @ centred) / (centred @ centred)
        assert found["bias"]["standard_error"] == pytest.approx(variance.mean() ** 0.5, rel=0.02)
        assert found["dispersion"]["standard_error"] == pytest.approx(slope_error, rel=0.02)


def coverage(made, replicates, seed=0):
    """The share of intervals that hold the truth, when y is drawn from the model again and again;
    and the same for intervals that take the animals to be independent."""
    reference = TwoSolves(made)
    to_partial, to_whole = reference.change(0)
    v = reference.whole.v
    variance = (to_whole - to_partial) @ v @ (to_whole - to_partial).T
    count = len(variance)
    expected_squares = np.trace(variance) - variance.sum() / count
    draws = np.random.default_rng(seed).normal(size=(replicates, len(v))) @ np.linalg.cholesky(v).T

    def of(*terms):
        weights = np.broadcast_to(terms[0][1], count)  # the maps are already on the base
        return weights @ variance @ weights

    held, naive = [], []
    for p, w in zip(draws @ to_partial.T, draws @ to_whole.T, strict=True):
        comparison, rows = Comparison(p, w, 0.0), np.arange(count)
        found = comparison.statistics(comparison.error_variances(of, rows, rows), np.zeros(3))
        truths = 0, 1, (1 + expected_squares / (count * p.var())) ** -0.5
        held.append([e.lower <= t <= e.upper for e, t in zip(found.values(), truths, strict=True)])
        slope, intercept = np.polyfit(p, w, 1)
        errors = (
            (w - p).std() / count**0.5,
            (w - slope * p - intercept).std() / p.std() / count**0.5,
        )
        naive.append(np.abs([(p - w).mean(), slope - 1]) <= 1.96 * np.array(errors))
    return np.mean(held, axis=0), np.mean(naive, axis=0)


def simulated(folder, animals, traits=1, seed=1):
    path = Path(canonblup.simulate(animals=animals, out=folder, traits=traits, seed=seed))
    pedigree = pl.read_parquet(folder / "pedigree").with_columns(
        pl.col("sire", "dam").replace("0", None)
    )
    records = pl.read_parquet(folder / "records")
    return Population(tomllib.loads(path.read_text()), pedigree.to_dicts(), records.to_dicts())


@pytest.mark.statistical
def test_intervals_cover_the_truth_among_related_animals(tmp_path):
    held, naive = coverage(simulated(tmp_path, 480), 2000)
    np.testing.assert_allclose(held, 0.95, atol=0.02)
    assert naive[0] < 0.85


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    path = Path(canonblup.simulate(animals=80_000, traits=1, out=folder))
    tables = {name: folder / name for name in ("pedigree", "records")}
    return tomllib.loads(path.read_text()), tables


@pytest.mark.statistical
def test_the_true_model_has_no_bias_and_a_dispersion_near_one(large):
    model, tables = large
    for trait in (
        canonblup.validate(model, cut="year=2021", **tables).summary["statistics"].values()
    ):
        assert trait["dispersion"]["estimate"] == pytest.approx(1, abs=0.1)
        assert abs(trait["dispersion"]["estimate"] - 1) < 3 * trait["dispersion"]["standard_error"]
        assert abs(trait["bias"]["estimate"]) < 3 * trait["bias"]["standard_error"]
        assert 0.3 < trait["ratio_of_accuracies"]["estimate"] < 0.9


@pytest.mark.statistical
@pytest.mark.parametrize(("factor", "side"), [(4, -1), (1 / 8, 1)])
def test_a_wrong_heritability_shows(large, factor, side):
    model, tables = large
    wrong = model | {"genetic": {"covariance": factor * np.array(model["genetic"]["covariance"])}}
    found = canonblup.validate(wrong, cut="year=2021", **tables).summary["statistics"]["trait1"]
    assert all(side * (found["dispersion"][bound] - 1) > 0 for bound in ("lower", "upper"))


def test_the_command_publishes_and_leaves_the_store_of_a_run_alone(cli, tmp_path):
    model, store, out = dated(1).write(tmp_path), tmp_path / "store", tmp_path / "validation"
    canonblup.run(model, store=store)
    manifest = (store / "manifest.json").read_bytes()
    done = cli("validate", model, "--cut", CUT, "--out", out, "--store", store, "--csv")
    assert done.returncode == 0, done.stderr
    summary = json.loads((out / "summary.json").read_text())
    assert f"{summary['statistics']['y2']['dispersion']['estimate']:.3f}" in done.stdout
    assert {path.name for path in out.glob("[!.]*")} == {"summary.json", *summary["files"]}
    assert {"report.html", "validation.csv", "validation_animals.parquet"} <= set(summary["files"])
    row = pl.read_parquet(out / "validation.parquet").filter(trait="y1", statistic="bias")
    assert row.drop("trait", "statistic").row(0, named=True) == summary["statistics"]["y1"]["bias"]
    assert (store / "manifest.json").read_bytes() == manifest
    assert canonblup.run(model, store=store).summary["passes"] == 0


def test_another_cut_on_the_same_store_reads_the_records_again(tmp_path):
    made = dated(1)
    model = made.write(tmp_path)
    canonblup.validate(model, cut="year=2016", out=tmp_path / "out")
    again = canonblup.validate(model, cut=CUT, out=tmp_path / "out", tolerance=1e-10)
    fresh = validate(made, tolerance=1e-10)
    assert again.summary["cut"] == fresh.summary["cut"]
    np.testing.assert_allclose(
        again.statistics["estimate"], fresh.statistics["estimate"], atol=1e-6
    )


@cases(
    ("written", "cut"),
    [
        (lambda year: datetime.date(year, 3, 1), "2018-03-01"),
        (lambda year: datetime.datetime(year, 3, 1, 6, 30), "2018-03-01"),
        (lambda year: f"{year}-12-31", "2018"),
        (lambda year: f"1.3.{year}", "2017-03-02"),
        (lambda year: year * 10_000 + 301, "2018-01"),
        (lambda year: year * 10_000 + 301, "20180301"),
        (lambda year: (year - 2009) * 1.25, "11.25"),  # 10 comes after 8.75, though not as text
    ],
    quick=[0, 3, 6],
)
def test_the_cut_column_holds_numbers_or_dates(written, cut):
    made = dated(1)
    for record in made.records:
        record["when"] = written(record["year"])
    found = validate(made, f"when={cut}").summary["cut"]
    before = sum(record["year"] < 2018 for record in made.records)
    assert (found["before"], found["after"]) == (before, len(made.records) - before)


def test_a_record_without_a_value_is_listed_and_used_in_the_whole_evaluation():
    made = dated(1)
    made.records[4]["year"] = None
    result = validate(made)
    assert result.problems.select("row", "animal").rows() == [(5, made.records[4]["animal"])]
    assert any("1 record(s) have no value in 'year'" in w for w in result.summary["warnings"])
    assert result.summary["whole"]["records"] == len(made.records)
    assert sorted(result.animals["animal"]) == TwoSolves(made).animals


def test_animals_without_a_prediction_are_left_out_with_a_warning():
    made = dated(3, ["fixed_groups"])
    expected = TwoSolves(made).animals
    made.model["pedigree"]["groups"].append("new")
    made.pedigree.append({"animal": "import", "sire": "new", "dam": "a1", "born": 2003})
    made.records += [made.records[-1] | {"animal": name} for name in ("import", "stranger")]
    result = validate(made)
    assert sorted(result.animals["animal"]) == expected
    assert any(w.startswith("2 animal(s) whose first") for w in result.summary["warnings"])


def test_a_group_that_the_earlier_records_cannot_estimate_gives_no_interval():
    made = dated(3, ["fixed_groups"])
    made.model["fixed"]["herd"] = {}
    made.model["pedigree"]["groups"].append("new")
    for name, place in {"old": {"herd": 99, "year": 2012}, "young": {}}.items():
        made.pedigree.append({"animal": name, "sire": "new", "dam": "new", "born": 2003})
        made.records.append(made.records[-1 - (name == "young")] | {"animal": name} | place)
    result = validate(made)
    assert result.statistics["standard_error"].is_null().all(), result.statistics
    assert any("cannot tell a fixed group" in warning for warning in result.summary["warnings"])


def test_unrelated_animals_have_no_dispersion(tmp_path):
    made = dated(1)
    made.pedigree = [row | {"sire": "0", "dam": "0"} for row in made.pedigree]
    summary = validate(made, out=tmp_path).summary
    assert summary["statistics"]["y1"]["dispersion"]["estimate"] is None
    assert any("all the same" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        ("year", "--cut is 'year'"),
        ("year=soon", "a number or a date"),
        ("year=2018-02-30", "a number or a date"),
        ("yeer=2018", "no column 'yeer'.*'year'"),
        ("sex=2018", "row 1: 'sex' is 'M', which cannot be compared"),
        ("year=2018-01-01", "'year' is '2012', which cannot be compared"),
        ("year=1990", "leaves 0 records before"),
        ("year=2050", "and 0 from it onwards"),
    ],
)
def test_a_bad_cut_is_refused(cut, message, tmp_path):
    with pytest.raises(InputError, match=message):
        validate(dated(1), cut, out=tmp_path)
    assert not (tmp_path / "summary.json").exists()


def test_a_cut_of_later_records_only_is_refused():
    made = dated(1)
    made.records += [record | {"year": 2030} for record in made.records]
    with pytest.raises(InputError, match=r"0 animal\(s\) can be validated"):
        validate(made, "year=2030")
