"""`reml` with categorical and censored traits."""

import numpy as np
import polars as pl
import pytest
from dense_liability import posterior_mode, with_places
from dense_likelihood import DenseLikelihood, estimates
from scipy.stats import multivariate_normal, norm
from tiers import cases, slow

import canonblup
from canonblup import InputError
from canonblup.solvers.reml.conversion import Conversion, Part
from populations import Population

CUTS = {2: [0.5], 3: [0, 0.8], 4: [-0.3, 0.4, 1]}


def progeny(kinds, sires=20, count=300, seed=0, sire_variance=0.2, grandsires=False, herds=10):
    """A sire model. A kind is a number of categories, "censored" or "linear"."""
    random, t = np.random.default_rng(seed), len(kinds)
    traits, related = [f"y{j + 1}" for j in range(t)], 0.7 * np.eye(t) + 0.3
    sire, mgs = random.integers(sires, size=(2, count))
    herd, sex = random.integers(herds, size=count), random.integers(2, size=count)

    def draw(rows, variance):
        return random.multivariate_normal(np.zeros(t), variance * related, rows)

    y = draw(sires, sire_variance)[sire] + draw(herds, 0.2)[herd] + draw(count, 1)
    y += 0.4 * sex[:, None] - 0.2
    y[:, 0] += draw(sires, sire_variance)[mgs, 0] * grandsires
    table = {"animal": [f"s{k}" for k in sire], "mgs": [f"s{k}" for k in mgs]}
    table |= {"herd": herd, "sex": sex, "w": random.choice([0.8, 1.25], count)}
    model = {"traits": traits, "trait": {}, "records": {}, "fixed": {"sex": {}}, "residual": {}}
    for trait, kind, values in zip(traits, kinds, y.T, strict=True):
        if kind == "censored":
            limit = random.normal(0.5, 1, count)
            table |= {trait: 100 + 10 * np.minimum(values, limit), f"{trait}_open": values > limit}
            model["trait"][trait] = {"censored": f"{trait}_open"}
        elif kind == "linear":
            table[trait] = pl.Series(np.where(random.random(count) < 0.7, 3 * values, np.nan))
            table[trait] = table[trait].fill_nan(None)
        else:
            table[trait] = np.digitize(values, CUTS[kind])
            model["trait"][trait] = {"categories": list(range(kind))}
    model |= {"genetic": {"sire_model": True}, "random": {"herd": {}}}
    if grandsires:
        model["genetic"] |= {"maternal_grandsire": "mgs", "maternal": ["y1"]}
    return Population(model, [], pl.DataFrame(table).to_dicts())


def fit(people, **options):
    return canonblup.reml(people.model, **people.frames(), **options)


def scores_in_sd(people, found):
    """The dense reference's estimating equations at the estimates, for the free parameters."""
    model = found.model | {"trait": people.model["trait"]}
    mode = posterior_mode(model, people.pedigree, people.records)
    linear = Population(model, people.pedigree, with_places(model, people.records))
    p, scores = mode.projection(), []
    for name, slopes in DenseLikelihood(linear).slopes.items():
        part = found.summary["components"][name]
        assert part["boundary"] is None
        for i, j in np.argwhere(np.tril(~np.array(part["held"]))):
            product = p @ slopes[i, j]
            score = mode.gradient @ slopes[i, j] @ mode.gradient - np.trace(product)
            scores.append(score / np.sqrt(2 * np.sum(product * product.T)))
    return np.array(scores)


@cases(
    ("kinds", "further"),
    [
        ([4, "linear"], ""),
        (["censored"], "weights"),
        ([2], ""),
        ([3, 2], "weights"),
        ([3, "censored", "linear"], ""),
        ([3], "grandsires"),
        (["censored"], "classes"),
        ([3], "plain"),
        ([3], "scale"),
    ],
    quick=[0, 1],
)
def test_a_sire_model_solves_the_dense_equations(kinds, further):
    count = 250 if len(kinds) < 3 else 400
    people = progeny(kinds, count=count, grandsires=further == "grandsires", sire_variance=0.3)
    model = people.model
    model["records"] |= {"weight": "w"} if further == "weights" else {}
    model["residual"] |= {"classes": {"by": "sex"}, "scale": {"covariance": 4}}.get(further, {})
    if further == "plain":
        del model["genetic"]
    found = fit(people)
    assert (found.summary["liabilities"], found.summary["log_likelihood"]) == ("fitted", None)
    assert np.abs(scores_in_sd(people, found)).max() < 2e-3
    if kinds[0] != "censored":
        assert estimates(found.summary)["residual"][0, 0] == model["residual"].get("covariance", 1)
    if further == "grandsires":
        (s, between), (_, m) = estimates(found.summary)["genetic"]
        whole = s + m + estimates(found.summary)["herd"][0, 0] + 1
        expected = [4 * s / whole, (4 * m - 4 * between + s) / whole]
        assert found.heritabilities["heritability"].to_list() == pytest.approx(expected)


def test_the_conversion_inverts_the_scores_covariances():
    """A score in three categories, a rare one in two and a linear trait. The liabilities' variances
    are 1, and the traits have a genetic effect and fixed ones."""
    cuts, related = [np.array([0.2, 1.0]), np.array([1.3])], 0.6 * np.eye(3) + 0.4
    genetic, fixed = 0.3 * related, 0.1 * np.eye(3) + 0.05

    def of_scores(matrix):
        slopes = [*(norm.pdf(of).sum() for of in cuts), 1]
        found = matrix * np.outer(slopes, slopes)
        for i, j in np.ndindex(2, 2):
            r = min(matrix[i, j], 1 - 1e-12)
            pair = multivariate_normal(cov=[[1, r], [r, 1]], allow_singular=True)
            found[i, j] = sum(
                pair.cdf([s, t]) - norm.cdf(s) * norm.cdf(t) for s in cuts[i] for t in cuts[j]
            )
        return found

    total, seen = of_scores(related), 4 * of_scores(genetic / 4)
    part = Part(np.arange(3), [(1.0, np.eye(3), np.eye(3))])
    conversion = Conversion(dict(enumerate(cuts)), total, [part])
    found = conversion([seen, total - of_scores(fixed) - seen])
    np.testing.assert_allclose(np.diag(found[0]), 0.3, atol=1e-4)
    np.testing.assert_allclose(found, [genetic, related - fixed - genetic], atol=0.005)


def as_animals(people):
    """The same records in an animal model."""
    people = people.copy()
    for k, record in enumerate(people.records):
        people.pedigree.append({"animal": f"c{k}", "sire": record["animal"], "dam": None})
        record["animal"] = f"c{k}"
    people.model |= {"pedigree": {}, "genetic": {}}
    return people


def test_an_animal_model_agrees_with_its_sire_model(tmp_path):
    people = progeny([2], sires=100, count=4000, sire_variance=0.08, herds=100)
    people.model["residual"] = {"covariance": 1, "hold": True}
    converted = fit(as_animals(people), out=tmp_path)
    assert any("fits the scores of 'y1' as linear" in w for w in converted.summary["warnings"])
    assert converted.model["residual"]["covariance"] == [[1]]
    assert converted.model["trait"]["y1"]["categories"]
    ours, theirs = (of.heritabilities.row(0)[1:] for of in (converted, fit(people)))
    assert ours == pytest.approx(theirs, rel=0.1)


@slow
@pytest.mark.parametrize("method", ["ai", "tridiagonal", "monte-carlo"])
def test_extreme_classes_stay_in_the_linear_fit(method, tmp_path):
    people = as_animals(progeny([2, "linear"], sires=40, count=1200, sire_variance=0.1, herds=200))
    people.model |= {"fixed": {"herd": {}}, "random": {}}
    people.records = [record for record in people.records if record["y2"] is not None]
    found = fit(people, method=method, out=tmp_path)
    assert found.summary["problems"] > 50
    assert canonblup.run(tmp_path / "model.toml").summary["converged"]
    del people.model["trait"]
    linear = estimates(fit(people, method=method).summary)
    for name, matrix in found.summary["covariances_of_scores"].items():
        np.testing.assert_allclose(matrix, linear[name], rtol=1e-3)
    assert estimates(found.summary)["genetic"][1, 1] == pytest.approx(linear["genetic"][1, 1])


@pytest.mark.parametrize(
    ("kinds", "animal", "keys", "options", "message"),
    [
        ([2], False, {}, {"method": "monte-carlo"}, "monte-carlo cannot fit categorical"),
        (["censored"], True, {}, {}, "trait.y1.censored: reml cannot fit"),
        ([2], True, {"residual": {"by": "sex"}}, {}, "cannot do with residual classes"),
        ([2], True, {"records": {"weight": "w"}}, {}, "cannot do with weights"),
        ([2], True, {"random": {"herd": {"covariance": 1, "hold": True}}}, {}, "random.herd.hold"),
        ([2, 2, 2], False, {}, {}, "only two can be correlated"),
    ],
)
def test_refusals(kinds, animal, keys, options, message):
    people = progeny(kinds, count=100)
    people = as_animals(people) if animal else people
    people.model |= keys
    with pytest.raises(InputError, match=message):
        fit(people, **options)


@slow
def test_the_remedy_for_three_liabilities():
    people = progeny([2, 3, 2], count=400, sire_variance=0.3)
    people.model["residual"] = {"covariance": np.eye(3), "hold": [["y3", "y1"], ["y3", "y2"]]}
    assert np.abs(scores_in_sd(people, fit(people))).max() < 2e-3


@slow
def test_a_separating_covariate_is_named():
    people = progeny([2])
    for record in people.records:
        record["x"] = record["y1"] + record["w"]
    people.model["fixed"]["dose"] = {"covariate": "x"}
    with pytest.raises(InputError, match="no finite solution.*'dose'"):
        fit(people)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kind", "animal"), [(2, False), (4, False), ("censored", False), (2, True), (4, True)]
)
def test_heritabilities_and_their_errors(kind, animal):
    rows = []
    for seed in range(40):
        people = progeny([kind], 100, 5000, seed, sire_variance=0.1, herds=100)
        rows.append(fit(as_animals(people) if animal else people).heritabilities.row(0)[1:])
    found, errors = np.transpose(rows)
    assert found.mean() == pytest.approx(0.4 / 1.3, rel=0.1)
    assert errors.mean() == pytest.approx(found.std(), rel=0.3)
