"""Curves and the further models in reliabilities, validation, reruns and `check`; and bad input."""

import numpy as np
import polars as pl
import pytest
from curved import curved
from dense_reliability import without_groups

import canonblup
import dense
from populations import in_order

TEST_DAYS = ["genetic_curve", "permanent_curve", "fixed_curve", "classes", "gaps", "weights"]
MEAN = {"legendre": [0.5**0.5, 0, 0], "spline": [55 / 600, 0.5, 245 / 600], None: [1]}


def dense_reliabilities(people):
    """Animals x traits, of the direct effect's mean."""
    reference, genetic = without_groups(people).dense(), people.model["genetic"]
    weights = np.zeros((len(people.model["traits"]), len(reference.outputs)))
    for row, trait in zip(weights, people.model["traits"], strict=True):
        labels = dense.labels(people.model, genetic.get("curve"), [trait])
        row[[reference.outputs.index(label) for label in labels]] = MEAN[genetic.get("curve")]
    means = np.kron(np.eye(len(reference.animals)), weights)
    covariance = means @ reference.genetic @ reference.z.T
    errors = np.diag(means @ reference.genetic[:, reference.shown] @ means.T)
    errors = errors - np.einsum("ij,ij->i", covariance @ reference.projection(), covariance)
    prior = np.outer(1 + reference.inbreeding, np.diag(weights @ genetic["covariance"] @ weights.T))
    return np.clip(1 - errors.reshape(prior.shape) / prior, 0, 1)


def reliabilities(people, method):
    table = people.run(reliability=method).breeding_values
    table = in_order(table, people.dense().animals)
    return table.select(f"{trait}_reliability" for trait in people.model["traits"]).to_numpy()


@pytest.mark.parametrize(
    "features",
    [
        [*TEST_DAYS, "groups"],
        ["genetic_curve", "maternal_curve", "foster", "random_curve", "short_levels", "repeated"],
        ["grandsire_pedigree", "grandsire_effect", "groups", "breaks"],
    ],
    ids="+".join,
)
def test_exact_reliabilities(features):
    people = curved(1, features, kinds=["legendre", "spline"])
    np.testing.assert_allclose(
        reliabilities(people, "exact"), dense_reliabilities(people), atol=1e-7
    )


@pytest.mark.parametrize(
    "features",
    [
        ["genetic_curve", "maternal_curve", "random_curve", "repeated"],
        ["sire_model", "grandsire_pedigree"],
    ],
    ids="+".join,
)
def test_approximate_reliabilities_follow_the_exact_ones(features):
    people = curved(2, features, animals=150, kinds=["legendre"])
    found, expected = reliabilities(people, "approximate"), dense_reliabilities(people)
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.95


def test_approximate_reliabilities_of_test_days(tmp_path):
    model = canonblup.simulate(out=tmp_path, animals=600, test_days=True)
    exact, approximate = (
        canonblup.run(model, reliability=method).breeding_values.select("^.*_reliability$")
        for method in ("exact", "approximate")
    )
    assert np.abs(exact.to_numpy() - approximate.to_numpy()).mean(axis=0).max() < 0.03


@pytest.mark.parametrize("kind", ["legendre", "own"])
def test_validation_compares_the_means_of_the_curves(kind):
    people = curved(1, TEST_DAYS, animals=60, kinds=[kind])
    for record in people.records:
        record["year"] = int(record["animal"][1:])
    found = canonblup.validate(people.model, cut="year=45", tolerance=1e-11, **people.frames())
    early = people.copy()
    early.records = [record for record in early.records if record["year"] < 45]
    used = {id(r): r for r, _ in people.dense().observations}.values()
    mean = MEAN.get(kind) or np.mean([[r["l0"], r["l1"]] for r in used], axis=0)
    for side, of in (("partial", early), ("whole", people)):
        reference = of.dense()
        rows = [reference.outputs.index(row) for row in dense.labels(of.model, kind, ["y1"])]
        values = dict(zip(reference.animals, reference.solve()[0][:, rows] @ mean, strict=True))
        difference = found.animals[f"y1_{side}"] - pl.Series(
            [values[a] for a in found.animals["animal"]]
        )
        assert difference.std() < 1e-6 * found.summary["statistics"]["y1"]["genetic_sd"]
    assert found.statistics["standard_error"].null_count() == 0


@pytest.mark.parametrize(
    "features",
    [TEST_DAYS, ["plain", "random_curve"], ["grandsire_pedigree", "foster"]],
    ids="+".join,
)
def test_a_rerun_starts_from_the_last_solutions(features, tmp_path):
    people = curved(1, features, animals=60)
    later = people.records.pop()
    people.run(out=tmp_path)
    people.records.append(later)
    again, fresh = people.run(out=tmp_path), people.run(tolerance=1e-11)
    assert again.summary["start"] == "last solutions"
    assert again.summary["comparison"]["records_added"] == 1
    assert people.run(out=tmp_path).summary["passes"] == 0
    if "plain" in features:
        assert again.breeding_values.is_empty()
        np.testing.assert_allclose(again.effects["estimate"], fresh.effects["estimate"], 1e-5)
    else:
        assert people.error(again.breeding_values) < 1e-3


def test_a_plain_model_needs_no_column_of_animals():
    people = curved(1, ["plain", "random"])
    with_ids, records = people.run().effects, people.frames()["records"].drop("animal")
    assert canonblup.run(people.model, records=records).effects.equals(with_ids)
    assert canonblup.check(people.model, records=records).errors == []


def test_a_covariate_outside_the_range_is_set_aside_and_listed():
    people = curved(1, ["genetic_curve"], kinds=["legendre"])
    people.records[3]["dim"], people.records[4]["dim"] = 306.0, 305.0
    problems = people.run().problems
    assert problems["row"].to_list() == [4]
    assert "'dim' is outside 5 to 305" in problems["reason"][0]
    assert any(
        "outside 5 to 305" in w for w in canonblup.check(people.model, **people.frames()).warnings
    )


def test_a_class_without_a_matrix_is_named():
    people = curved(1, ["classes"])
    del people.model["residual"]["covariance"]["dry"]
    with pytest.raises(
        canonblup.InputError, match=r"no matrix for the level\(s\) 'dry' of 'stage'"
    ):
        people.run()
    assert "'dry'" in canonblup.check(people.model, **people.frames()).errors[0]


@pytest.mark.parametrize(
    ("section", "change", "words"),
    [
        ("genetic", {"covariance": 1.0}, "6 x 6.*'y1_0', 'y2_0', 'y1_1', .*in this order"),
        ("genetic", {"curve": "legendr"}, r"no \[curve.legendr\]. Did you mean 'legendre'"),
        ("genetic", {"hold": [["y1", "y2"]]}, "genetic.hold: 'y1' is no row"),
        ("genetic", {"hold": ["y1_0"]}, "Give true, or pairs"),
        ("genetic", {"dam": "nurse"}, "'dam' needs 'maternal'"),
        ("residual", {"by": "stage"}, "one matrix for each level of 'stage'"),
        ("residual", {"by": "dim", "breaks": [9, 99]}, "a list of 3 matrices"),
        ("residual", {"by": "dim", "breaks": [99, 9]}, "numbers that rise"),
        ("residual", {"by": "stage", "covariance": {"dry": 1.0}}, r"\(dry\): has the wrong size"),
        ("residual", {"by": "stage", "covariance": {"dry": "x"}}, r"residual.covariance.dry"),
        (
            "curve",
            {"legendre": {"covariate": "dim", "degree": 2}},
            "'covariate', 'degree' and 'range'",
        ),
        ("curve", {"spare": {"columns": "l0"}}, "curve.spare: no effect has it"),
        ("curve", {"legendre": {"columns": "l0", "sums": {"a": {"at": 1}}}}, "by 'coefficient'"),
        (
            "curve",
            {"legendre": {"columns": "l0", "sums": {"0": {"coefficient": 0}}}},
            "'y1_0' is the name",
        ),
        (
            "curve",
            {"legendre": {"columns": "l0", "sums": {"a": {"from": 0}}}},
            "unknown key 'from'",
        ),
        ("pedigree", {"dam": "dam", "maternal_grandsire": "mgs"}, "in place of 'dam'"),
    ],
)
def test_faults_of_the_model_are_named(section, change, words):
    people = curved(1, ["genetic_curve"], kinds=["legendre"])
    people.model[section] |= change
    with pytest.raises(canonblup.InputError, match=words):
        people.run()
