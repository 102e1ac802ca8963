"""AI-REML against the dense likelihood: its value, its maximum and its information."""

import numpy as np
import pytest
from dense_likelihood import DenseLikelihood, estimates, inherited, sections
from tiers import cases

import canonblup


@cases(
    ("traits", "features"),
    [
        (1, ["selfing"]),
        (1, ["maternal", "random"]),
        (1, ["permanent", "repeated", "weights", "no_inbreeding"]),
        (2, ["gaps", "trait_effects", "covariates", "lacking"]),
        (2, ["gaps", "maternal", "groups", "weights"]),
        (2, ["gaps", "maternal", "fixed_groups"]),
        (2, ["confounded", "random", "group_by"]),
        (2, ["singular", "permanent", "repeated"]),
        (3, ["gaps"]),
    ],
    quick=[0, 3, 6],
    ids=lambda value: "+".join(value) if isinstance(value, list) else None,
)
def test_estimates_maximise_the_dense_likelihood(traits, features):
    people, bare = inherited(2, features, traits, animals=60)
    estimation = canonblup.reml(bare, method="ai", chunk_rows=25, **people.frames())
    summary, reference = estimation.summary, DenseLikelihood(people)
    found = estimates(summary)
    assert summary["log_likelihood"] == pytest.approx(reference.at(found)[0], abs=1e-5)
    assert (np.diff(estimation.history["log_likelihood"]) > 0).all()

    truth = {name: np.array(of["covariance"]) for name, of in sections(people.model).items()}
    highest, best = reference.maximum(truth)
    assert summary["log_likelihood"] == pytest.approx(highest, abs=1e-4)
    for name, unit in reference.units.items():
        assert np.abs((found[name] - best[name]) / np.outer(unit, unit)).max() < 2e-3

    people.model = estimation.model
    assert people.error(canonblup.run(estimation.model).breeding_values) < 1e-3


@cases("herds", [15, 210], quick=[0])
def test_redundant_regressions_give_way_to_classes(herds):
    people, bare = inherited(4, ["repeated"], 1, animals=herds + 20)
    for k, record in enumerate(people.records):
        record |= {"herd": k % herds, "size": 1.7 + 0.3 * (k % herds)}
        record["age"] = record["age"] if k % herds % 4 == 0 else 150.0
    bare["fixed"] = people.model["fixed"] = {
        "age": {"covariate": "age", "columns": ["herd"]},
        "size": {"covariate": "size", "degree": 2},
        "herd": {},
    }
    summary = canonblup.reml(bare, method="ai", **people.frames()).summary
    expected = DenseLikelihood(people).at(estimates(summary))[0]
    assert summary["log_likelihood"] == pytest.approx(expected, abs=1e-5)


def test_standard_errors_follow_from_the_dense_information():
    people, bare = inherited(5, ["maternal", "repeated", "weights"], 1, animals=150)
    summary = canonblup.reml(bare, **people.frames()).summary
    genetic, residual = summary["components"].values()
    assert not genetic["boundary"]
    found = estimates(summary)
    sampling = DenseLikelihood(people).sampling(found)
    errors = [
        *np.array(genetic["standard_error"])[np.tril_indices(2)],
        *residual["standard_error"][0],
    ]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(sampling)), rtol=1e-6)

    def ratios(direct, both, maternal, rest):
        total = direct + both + maternal + rest
        return np.array([direct / total, maternal / total, both / np.sqrt(direct * maternal)])

    at = np.array([*found["genetic"][np.tril_indices(2)], *found["residual"][0]])
    slopes = np.column_stack([ratios(*(at + 1e-20j * move)).imag * 1e20 for move in np.eye(4)])
    reported = [tuple(of.values()) for of in summary["heritability"].values()]
    reported.append((genetic["correlation"][0][1], genetic["correlation_standard_error"][0][1]))
    expected = np.column_stack([ratios(*at), np.sqrt(np.diag(slopes @ sampling @ slopes.T))])
    np.testing.assert_allclose(reported, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("traits", "features"),
    [(1, ["covariates", "weights"]), (1, ["random", "confounded"]), (2, ["selfing"])],
)
def test_both_methods_agree(traits, features):
    people, bare = inherited(3, features, traits, animals=120)
    ai, tridiagonal = (
        canonblup.reml(bare, method=method, **people.frames()) for method in ("ai", "tridiagonal")
    )
    assert ai.summary["log_likelihood"] == pytest.approx(
        tridiagonal.summary["log_likelihood"], abs=1e-5
    )
    difference = ai.components["covariance"] - tridiagonal.components["covariance"]
    assert (difference.abs() / ai.components["standard_error"]).max() < 1e-3
