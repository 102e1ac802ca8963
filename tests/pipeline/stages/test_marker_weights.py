"""Weighted markers, against a dense weighted G."""

import numpy as np
import polars as pl
import pytest
from dense_genomic import controlled
from dense_likelihood import DenseLikelihood, estimates, inherited
from dense_reliability import expected_reliabilities, found_reliabilities
from genotyped import genotyped, marker_list
from tiers import cases, slow

import canonblup
import dense
from canonblup import InputError

TIGHT = {"tolerance": 1e-11}
WEIGHTS = np.random.default_rng(0).exponential(30, 150) * (np.arange(150) % 10 > 0)


def weigh(people, folder, weights=WEIGHTS):
    table = pl.DataFrame({"marker": [name for name, *_ in marker_list(150)], "weight": weights})
    table.write_csv(folder / "weights.csv")
    people.model["genotypes"]["weights"] = str(folder / "weights.csv")
    return table


def nonlinear(people, index):
    """From the dense solution without weights."""
    people, keys = people.copy(), people.model["genotypes"]
    del people.model["genotypes"]["weights"]
    names, used, counts = controlled(keys, people.genotypes)
    parents = {row["animal"]: (row["sire"], row["dam"]) for row in people.pedigree}
    animals, a, _ = dense.relationships(parents)
    a22, z = a[np.ix_(*[[animals.index(name) for name in names]] * 2)], counts - counts.mean(axis=0)
    slope = (np.diag(a22).mean() - a22.mean()) / np.diag(z @ z.T).mean()
    blended, reference = 0.95 * (a22.mean() + slope * z @ z.T) + 0.05 * a22, people.dense()
    values = reference.solve()[0][[reference.animals.index(name) for name in names]] @ index
    effects, weights = z.T @ np.linalg.solve(blended, values), np.zeros(150)
    weights[used] = 1.125 ** (np.minimum(np.abs(effects) / np.sqrt(np.mean(effects**2)), 5) - 2)
    return weights


@cases(
    ("features", "keys"),
    [
        (["gaps", "maternal", "groups"], {"tune": False}),
        (["gaps"], {"frequencies": 0.5, "tune": False}),
        (["gaps", "metafounders"], {}),
        (["repeated", "permanent", "fixed_groups"], {"polygenic": 0.3}),
    ],
    quick=[0],
    ids=str,
)
def test_given_weights(features, keys, tmp_path):
    people = genotyped(tmp_path, 1, features, **keys)
    plain = people.run(store=tmp_path / "store")
    weigh(people, tmp_path)
    assert people.error(plain.breeding_values) > 0.01
    result = people.run(store=tmp_path / "store", **TIGHT)
    assert people.error(result.breeding_values) < 1e-6
    np.testing.assert_allclose(
        result.markers["marker_weight"], WEIGHTS * result.markers["used"].to_numpy()
    )
    found = found_reliabilities(people, reliability="exact")
    np.testing.assert_allclose(found, expected_reliabilities(people), atol=1e-5)


@cases("index", [[2.0, -30.0], [1.0]], quick=[0], ids=str)
def test_nonlinear_weights(index, tmp_path):
    people = genotyped(tmp_path, 1, ["gaps"], len(index), weights="nonlinear")
    if len(index) > 1:
        with pytest.raises(InputError, match=r"several traits. Add an \[index\]"):
            people.run()
        people.model["index"] = {"weights": dict(zip(["y1", "y2"], index, strict=True))}
    result, weights = people.run(reliability="exact", **TIGHT), nonlinear(people, index)
    np.testing.assert_allclose(result.markers["marker_weight"], weights, atol=1e-6)
    weigh(people, tmp_path, weights)
    assert people.error(result.breeding_values) < 1e-6
    given = people.run(reliability="exact").breeding_values
    np.testing.assert_allclose(
        result.breeding_values["y1_reliability"], given["y1_reliability"], atol=1e-6
    )


@cases("kind", ["table", "nonlinear"], quick=[1])
def test_reml_maximises_the_weighted_likelihood(kind, tmp_path):
    people, bare = inherited(2, [], 1, 70, lambda *given: genotyped(tmp_path, *given))
    weights = WEIGHTS
    if kind == "nonlinear":
        first = people.copy()
        first.model = canonblup.reml(bare, **people.frames()).model
        first.model["genotypes"]["weights"] = "nonlinear"
        weights = nonlinear(first, [1.0])
    weigh(people, tmp_path, weights)
    keys = {"weights": "nonlinear"} if kind == "nonlinear" else people.model["genotypes"]
    bare = bare | {"genotypes": bare["genotypes"] | keys}
    estimation = canonblup.reml(bare, out=tmp_path / "fit", **people.frames())
    found, reference = estimates(estimation.summary), DenseLikelihood(people)
    assert estimation.summary["log_likelihood"] == pytest.approx(reference.at(found)[0], abs=1e-3)
    assert reference.at(found)[0] > reference.maximum(found)[0] - 1e-4
    assert canonblup.run(tmp_path / "fit/model.toml").summary["genotypes"]["weights"] == kind


@slow
def test_validate_finds_each_side_s_weights_from_its_own_records(tmp_path):
    people = genotyped(tmp_path, 1, ["gaps"], 1, weights="nonlinear")
    for record in people.records:
        record["year"] = 2018 if int(record["animal"][1:]) >= 45 else 2017
    table = canonblup.validate(people.model, cut="year=2018", **people.frames(), **TIGHT).animals
    early = people.copy()
    early.records = [record for record in people.records if record["year"] < 2018]
    for side, data in {"partial": early, "whole": people}.items():
        both = table.join(data.run(**TIGHT).breeding_values, "animal")
        assert (both[f"y1_{side}"] - both["y1"]).std() < 1e-6 * people.deviations()[0]


def test_faulty_weights(tmp_path):
    people = genotyped(tmp_path, 1, ["gaps"])
    table = weigh(people, tmp_path)
    for message, faulty in {
        "in use have no weight": table[:100],
        "no weight of 0 or more": table.with_columns(weight=-WEIGHTS),
        "every marker in use has the weight 0": table.with_columns(weight=0),
        "'m0' is there twice": pl.concat([table, table[:1]]),
    }.items():
        people.model["genotypes"]["weights"] = faulty
        with pytest.raises(InputError, match=message):
            people.run()
