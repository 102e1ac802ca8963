"""[heterogeneity]: what is scaled, by how much, and what that does to the ranking."""

import numpy as np
import polars as pl
import pytest
from clusters import Cluster
from curved import curved
from polars.testing import assert_frame_equal
from tiers import cases, slow

import canonblup
from canonblup import InputError
from populations import in_order


def uneven(seed, features, traits=2):
    """Four herds, whose SDs are far apart, in two seasons."""
    people, random = curved(seed, features, traits, 300), np.random.default_rng(seed)
    for record in people.records:
        herd = int(random.integers(4))
        record |= {"herd": None if record["herd"] is None else herd, "region": herd // 2}
        for trait in people.model["traits"]:
            if record[trait] is not None:
                record[trait] = 10.0 * herd + 1.5**herd * random.normal()
    people.model["heterogeneity"] = {"columns": ["herd", "season"]}
    return people


def scaled_densely(people, table):
    """The population without the section, and with records that are scaled by the table."""
    scaled = people.copy()
    model, columns = scaled.model, scaled.model.pop("heterogeneity")["columns"]
    factors = {row[:-1]: row[-1] for row in table.select(*columns, "trait", "factor").iter_rows()}
    linear, weight = scaled.dense(), model["records"].get("weight")
    for trait in table["trait"].unique():
        rows = [k for k, (_, name) in enumerate(linear.observations) if name == trait]
        records = [linear.observations[k][0] for k in rows]
        keys = [(*(str(record[name]) for name in columns), trait) for record in records]
        means = np.array([[key == other for other in factors] for key in keys])
        x = np.hstack([linear.x[rows], means])
        x /= np.maximum(np.linalg.norm(x, axis=0), 1e-9)
        column = weight.get(trait) if isinstance(weight, dict) else weight
        root = np.sqrt([2 / (1 + 1 / record[column]) if column else 1 for record in records])
        fitted = x @ np.linalg.lstsq(root[:, None] * x, root * linear.y[rows], rcond=1e-10)[0]
        for record, key, level in zip(records, keys, fitted, strict=True):
            record[trait] = level + factors.get(key, 1.0) * (record[trait] - level)
    return scaled


@cases(
    "features",
    [
        ["gaps", "covariates", "trait_effects", "weights", "lacking", "maternal", "repeated"],
        ["gaps", "genetic_curve", "permanent_curve", "fixed_curve", "breaks", "outside"],
        ["confounded", "classes", "random", "groups"],
        ["grandsire_effect", "permanent", "repeated"],
        ["weights", "gaps", "repeated"],
    ],
    quick=[0, 1],
)
def test_breeding_values_are_those_of_the_scaled_records(features):
    people = uneven(1, features)
    if features[0] == "weights":
        people.model["records"]["weight"] = {"y2": "w"}
        people.model["heterogeneity"]["traits"] = ["y2"]
    result = people.run(tolerance=1e-9, chunk_rows=64)
    table = result.heterogeneity
    assert table.columns == ["herd", "season", "trait", "records", "relative_sd", "factor"]
    assert set(table["trait"]) == {*people.model["heterogeneity"].get("traits", ["y1", "y2"])}
    for _, of in table.group_by("trait"):
        assert of["factor"].log().dot(of["records"]) == pytest.approx(0, abs=1e-9)
        assert np.polyfit(of["herd"].cast(int), of["factor"].log(), 1)[0] == pytest.approx(
            -np.log(1.5), abs=0.2
        )
    assert scaled_densely(people, table).error(result.breeding_values) < 1e-3
    unclassed = any("They are used unscaled" in text for text in result.summary["warnings"])
    assert unclassed == ("lacking" in features)


def daughters(spread, herds=80, seed=0):
    """Ten cows a year in each herd for five years, by 40 sires. Also gives each one's herd's SD."""
    random, cows = np.random.default_rng(seed), 50 * herds
    sire, herd = random.integers(40, size=cows), np.arange(cows) % herds
    sd = np.exp(spread * random.normal(size=herds))[herd]
    value = 0.3**0.5 * (random.normal(size=40)[sire] / 2 + 0.75**0.5 * random.normal(size=cows))
    age, weight = random.integers(3, size=cows), np.ones(cows)
    records = pl.DataFrame(
        {
            "animal": [f"c{k}" for k in range(cows)],
            "sire": [f"s{k}" for k in sire],
            "herd": herd,
            "year": np.arange(cows) // (10 * herds),
            "age": age,
            "sd": sd,
            "w": weight,
            "noise": (noise := 0.7**0.5 * random.normal(size=cows)),
            "y": 30 + 3 * random.normal(size=herds)[herd] + 2 * age + sd * (value + noise),
        }
    )
    model = {
        "traits": ["y"],
        "pedigree": {"dam": ""},
        "records": {},
        "fixed": {"group": {"columns": ["herd", "year"]}, "age": {}},
        "genetic": {"covariance": 0.3},
        "residual": {"covariance": 0.7},
        "heterogeneity": {"columns": ["herd", "year"]},
    }
    return model, {"pedigree": records.select("animal", "sire"), "records": records}


def unscaled(model):
    return {key: value for key, value in model.items() if key != "heterogeneity"}


def test_variable_herds_hold_their_share_of_the_best_cows():
    model, tables = daughters(0.25, herds=400)
    records = tables["records"]

    def share(model):
        values = in_order(canonblup.run(model, **tables).breeding_values, records["animal"])["y"]
        best = records.filter(values > values.quantile(0.95))
        return (best["sd"] > records["sd"].quantile(0.75)).mean()

    assert share(unscaled(model)) > 0.4
    assert 0.17 < share(model) < 0.33


@cases("expected", ["nothing", "weights", "residual classes", "random groups"], quick=[0, 1])
def test_what_the_model_expects_is_not_scaled(expected):
    model, tables = daughters(0.0)
    odd, y = pl.col("herd") % 2, pl.col("y")
    if expected == "weights":
        model["records"]["weight"] = "w"
    if expected == "residual classes":
        model["residual"] = {"by": "w", "covariance": {"1": 0.7, "0.25": 2.8}}
    if expected in ("weights", "residual classes"):
        tables["records"] = tables["records"].with_columns(y + odd * pl.col("noise"), w=0.25**odd)
    if expected == "random groups":
        model["heterogeneity"]["columns"] = ["herd"]
        model["fixed"] = {"age": {}, "herd": {}}
        model["random"] = {"group": {"columns": ["herd", "half"], "covariance": 4}}
        shift = np.random.default_rng(1).normal(0, 2, 160)
        records = tables["records"].with_columns(half=pl.col("year") // 3)
        tables["records"] = records.with_columns(y + shift[2 * records["herd"] + records["half"]])
    result = canonblup.run(model, **tables)
    assert result.heterogeneity["factor"].log().std() < 0.02
    plain = canonblup.run(unscaled(model), **tables).breeding_values
    assert (result.breeding_values["y"] - plain["y"]).std() < 0.01 * 0.3**0.5


def test_reruns_and_reports(tmp_path):
    model, tables = daughters(0.25, herds=12)
    records, out = tables.pop("records"), tmp_path / "out"
    canonblup.run(model, out=out, records=records.filter(pl.col("year") > 1), **tables)
    rerun = canonblup.run(model, out=out, records=records, **tables)
    cold = canonblup.run(model, records=records.reverse(), chunk_rows=64, **tables)
    assert_frame_equal(rerun.heterogeneity, cold.heterogeneity)
    assert_frame_equal(pl.read_parquet(out / "heterogeneity.parquet"), rerun.heterogeneity)
    assert rerun.summary["heterogeneity"]["y"]["lowest"] == rerun.heterogeneity["factor"].min()
    assert "Unequal variances" in (out / "report.html").read_text()

    model["genetic"]["covariance"] = 0.4
    again = canonblup.run(model, out=out, records=records, **tables)
    assert "heterogeneity" in rerun.summary["seconds"].keys() - again.summary["seconds"].keys()
    assert_frame_equal(again.heterogeneity, rerun.heterogeneity)
    assert canonblup.run(unscaled(model), out=out, records=records, **tables).heterogeneity is None
    assert not (out / "heterogeneity.parquet").exists()


@slow
def test_reml_and_validate_see_scaled_records(tmp_path):
    people = uneven(2, ["repeated", "permanent"], traits=1)
    fit = canonblup.reml(people.model, out=tmp_path, **people.frames())
    assert_frame_equal(fit.heterogeneity, canonblup.run(tmp_path / "model.toml").heterogeneity)
    scaled = scaled_densely(people, fit.heterogeneity)
    expected = canonblup.reml(scaled.model, **scaled.frames()).summary["log_likelihood"]
    assert fit.summary["log_likelihood"] == pytest.approx(expected, abs=0.01)

    model, tables = daughters(0.25, herds=12)
    found = canonblup.validate(model, cut="year=4", out=tmp_path / "cut", **tables).summary
    classes = [found[side]["heterogeneity"]["y"]["classes"] for side in ("partial", "whole")]
    assert classes == [48, 60]
    assert "Unequal variances" in (tmp_path / "cut/report.html").read_text()


@slow
def test_a_cluster_and_a_small_budget_change_nothing(tmp_path, monkeypatch):
    people = uneven(3, ["gaps", "weights", "fixed_curve", "classes"], traits=3)
    model, expected = people.write(tmp_path), people.run(chunk_rows=64)
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.worker()
        monkeypatch.setattr("canonblup.io.store.scratch._SMALL", 0)
        found = canonblup.run(model, out=tmp_path / "out", scheduler=cluster.address, chunk_rows=64)
    assert_frame_equal(found.heterogeneity, expected.heterogeneity, check_exact=True)
    assert_frame_equal(found.breeding_values, expected.breeding_values, check_exact=True)

    monkeypatch.setattr("canonblup.stages.prepare.heterogeneity.VECTORS", 100_000)
    one_by_one = people.run(chunk_rows=64, memory="600MB")
    assert_frame_equal(one_by_one.heterogeneity, expected.heterogeneity)
    with pytest.raises(InputError, match=r"8 classes of \[heterogeneity\] need"):
        people.run(memory="10MB")


@slow
@pytest.mark.parametrize("fault", ["unit", "constant", "no class", "no deviation", "plain"])
def test_odd_classes(fault):
    model, tables = daughters(0.1, herds=12)
    first, y = pl.col("herd") == 0, pl.col("y")
    change = {
        "unit": pl.when(first).then(1000 * y).otherwise(y).alias("y"),
        "constant": pl.when(first).then(30.0).otherwise(y).alias("y"),
        "no class": pl.lit(None, pl.String).alias("flock"),
        "no deviation": pl.col("animal").alias("flock"),
        "plain": y,
    }[fault]
    tables["records"] = tables["records"].with_columns(change)
    del model["fixed"]["age"]
    if fault.startswith("no "):
        model["heterogeneity"]["columns"] = ["flock"]
    if fault == "plain":
        del model["genetic"], model["pedigree"], tables["pedigree"]
    result = canonblup.run(model, **tables)
    warnings, factors = " ".join(result.summary["warnings"]), result.heterogeneity["factor"]
    if fault.startswith("no "):
        assert "can hardly be compared" in warnings
        assert set(factors) <= {1.0}
    else:
        assert ("such as '0:0'" in warnings) == (fault == "unit")
        assert factors.is_between(0.2, 5).all()
        assert factors[5:].is_between(0.4, 2.5).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "heterogeneity.columns"),
        ({"columns": ["herd", "herd"]}, "'herd' is listed twice"),
        ({"columns": ["y"]}, "'y' is a trait"),
        ({"columns": ["animal"]}, "names the animals"),
        ({"columns": ["factor"]}, "its own column 'factor'"),
        ({"columns": ["herd"], "traits": ["z"]}, "'z' is not in 'traits'"),
        ({"columns": ["hard"]}, "'hard'"),
    ],
)
def test_faults(keys, message):
    model, tables = daughters(0.0, herds=2)
    with pytest.raises(InputError, match=message):
        canonblup.run(model | {"heterogeneity": keys}, **tables)
