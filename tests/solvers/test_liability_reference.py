"""The dense reference for categorical and censored traits, against outside answers."""

import tomllib

import numpy as np
import polars as pl
import pytest
from dense_liability import posterior_mode
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm
from tiers import cases, slow

from populations import in_order, population


def read_case(folder):
    model = tomllib.loads((folder / "model.toml").read_text())
    pedigree = pl.read_csv(folder / model["pedigree"]["path"], infer_schema=False, null_values="0")
    records = pl.read_csv(folder / model["records"]["path"])
    records = records.with_columns(animal=pl.col(model["records"]["animal"]).cast(str))
    return model, pedigree.to_dicts(), records.to_dicts()


@cases(
    ("case", "allowed"),
    [("calving_ease", 1e-4), ("calving_weight", 1e-4), ("rats", 1e-8), ("mastitis", 1e-8)],
    quick=[0, 1, 2],
)
def test_published_answers(shared, case, allowed):
    folder = shared / "cases" / case
    mode = posterior_mode(*read_case(folder))
    expected = pl.read_csv(folder / "expected.csv", schema_overrides={"animal": pl.String})
    expected = in_order(expected, mode.animals).select(mode.outputs).to_numpy()
    np.testing.assert_allclose(mode.values, expected, atol=allowed, rtol=0)
    if case == "calving_ease":
        np.testing.assert_allclose(mode.thresholds["score"], [0, 0.6297], atol=1e-4)


def test_linear_traits_alone():
    people = population(3, ["gaps", "weights", "maternal", "random", "groups"])
    mode, linear = posterior_mode(people.model, people.pedigree, people.records), people.dense()
    np.testing.assert_allclose(mode.values, linear.solve()[0], atol=1e-8)
    np.testing.assert_allclose(mode.projection(), linear.projection(), atol=1e-8)


@slow
def test_two_liabilities_against_a_plain_search():
    """Two unrelated sires; a score, a censored trait and a linear one, all correlated."""
    random = np.random.default_rng(1)
    residual = np.array([[1, 0.9, -0.5], [0.9, 2, 0.3], [-0.5, 0.3, 1.5]])
    genetic = np.array([[0.3, 0.1, 0], [0.1, 0.4, 0.1], [0, 0.1, 0.2]])
    y = random.multivariate_normal([0.4, 0, 0], residual, 16)
    score, sire = np.digitize(y[:, 0], [0, 0.8]), np.arange(16) % 2
    records = [
        {"animal": f"s{s}", "score": k, "days": min(days, 0.2), "open": days > 0.2, "size": size}
        for s, k, (_, days, size) in zip(sire, score, y, strict=True)
    ]
    model = {
        "traits": ["score", "days", "size"],
        "trait": {"score": {"categories": [0, 1, 2]}, "days": {"censored": "open"}},
        "genetic": {"covariance": genetic},
        "residual": {"covariance": residual},
    }

    def loss(x):
        u, cuts = x[:6].reshape(2, 3), [-np.inf, 0, x[9], np.inf]
        total = np.sum(u @ np.linalg.inv(genetic) * u) / 2
        for record, fitted in zip(records, x[6:9] + u[sire], strict=True):
            hidden, seen = ([0, 1], [2]) if record["open"] else ([0], [1, 2])
            errors = (np.array([0, record["days"], record["size"]]) - fitted)[seen]
            among = residual[np.ix_(seen, seen)]
            slope = np.linalg.solve(among, residual[np.ix_(seen, hidden)]).T
            mean = fitted[hidden] + slope @ errors
            given = residual[np.ix_(hidden, hidden)] - slope @ among @ slope.T
            low, high = cuts[record["score"]], cuts[record["score"] + 1]
            if record["open"]:
                chance = multivariate_normal(mean, given, abseps=1e-14, releps=1e-14).cdf(
                    [high, np.inf], lower_limit=[low, record["days"]]
                )
            else:
                chance = np.diff(norm.cdf([low, high], mean[0], np.sqrt(given[0, 0])))[0]
            total -= np.log(chance) + multivariate_normal(cov=among).logpdf(errors)
        return total

    best = minimize(loss, np.append(np.zeros(9), 0.8), jac="3-point", tol=1e-7).x
    mode = posterior_mode(model, [], records)
    np.testing.assert_allclose(mode.values.ravel(), best[:6], atol=1e-6)
    np.testing.assert_allclose(mode.thresholds["score"], [0, best[9]], atol=1e-6)

    steps = 1e-3 * np.eye(10)
    curvature = [
        [
            loss(best + i + j) - loss(best + i - j) - loss(best - i + j) + loss(best - i - j)
            for j in steps
        ]
        for i in steps
    ]
    for free, size in ((False, 9), (True, 10)):
        errors = np.diag(np.linalg.inv(np.array(curvature)[:size, :size] / 4e-6))[:6]
        assert mode.error_variances(free).ravel() == pytest.approx(errors, rel=1e-5)
