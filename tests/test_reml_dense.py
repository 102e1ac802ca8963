"""AI-REML against the dense likelihood: its value, its maximum and its information."""

import copy

import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

import canonblup
import dense
from populations import population


def sections(model):
    return {"genetic": model["genetic"], **model["random"], "residual": model["residual"]}


def inherited(seed, features, traits, animals=90):
    """A population whose records follow its model, and that model without covariances."""
    people = population(seed, features, traits, animals)
    reference, random = people.dense(), np.random.default_rng(seed)
    noise = np.linalg.cholesky(reference.v) @ random.normal(size=len(reference.y))
    for (record, trait), value in zip(reference.observations, noise, strict=True):
        record[trait] = float(value + 100)
    bare = copy.deepcopy(people.model)
    for section in sections(bare).values():
        del section["covariance"]
    return people, bare


class DenseLikelihood:
    """V is linear in the covariances, so it is built from one matrix for each of their elements."""

    def __init__(self, people):
        model = copy.deepcopy(people.model)
        self.units = {}
        for name, section in sections(model).items():
            self.units[name] = np.sqrt(np.diag(section["covariance"]))
            section["covariance"] = np.eye(len(self.units[name]))
        base = dense.assemble(model, people.pedigree, people.records)
        self.y, self.x, self.slopes = base.y, independent(base.x), {}
        for name, section in sections(model).items():
            unit = section["covariance"]
            self.slopes[name] = np.empty(unit.shape + base.v.shape)
            for i, j in zip(*np.tril_indices(len(unit)), strict=True):
                section["covariance"] = (
                    unit + (np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) / 2
                )
                change = dense.assemble(model, people.pedigree, people.records).v - base.v
                self.slopes[name][i, j] = self.slopes[name][j, i] = change
            section["covariance"] = unit

    def at(self, covariances):
        """The log-likelihood, and P."""
        v = cho_factor(sum(np.tensordot(covariances[name], s) for name, s in self.slopes.items()))
        inverse = cho_solve(v, np.eye(len(self.y)))
        vx = inverse @ self.x
        xvx = cho_factor(self.x.T @ vx)
        p = inverse - vx @ cho_solve(xvx, vx.T)
        y = self.y - self.x @ cho_solve(xvx, vx.T @ self.y)
        return -sum(np.log(np.diag(f[0])).sum() for f in (v, xvx)) - y @ p @ y / 2, p

    def maximum(self, start):
        """By BFGS on square roots of the matrices."""
        ends = np.cumsum([len(unit) ** 2 for unit in self.units.values()])

        def roots(x):
            pieces = zip(self.units.items(), np.split(x, ends[:-1]), strict=True)
            return {name: u[:, None] * piece.reshape(len(u), -1) for (name, u), piece in pieces}

        def loss(x):
            value, p = self.at({name: root @ root.T for name, root in roots(x).items()})
            excess = p - np.outer(p @ self.y, p @ self.y)
            slopes = [
                self.units[name][:, None] * (np.tensordot(self.slopes[name], excess) @ root)
                for name, root in roots(x).items()
            ]
            return -value, np.concatenate([slope.ravel() for slope in slopes])

        first = [
            np.linalg.cholesky(start[name] / np.outer(u, u) + 1e-2 * np.eye(len(u))).ravel()
            for name, u in self.units.items()
        ]
        found = minimize(loss, np.concatenate(first), jac=True, method="BFGS")
        return -found.fun, {name: root @ root.T for name, root in roots(found.x).items()}

    def sampling(self, covariances):
        """The inverse average information, for the lower triangles."""
        p = self.at(covariances)[1]
        variates = [
            (2 - (i == j)) * slopes[i, j] @ p @ self.y
            for slopes in self.slopes.values()
            for i, j in zip(*np.tril_indices(len(slopes)), strict=True)
        ]
        return np.linalg.inv(np.array(variates) @ p @ np.array(variates).T / 2)


def independent(x):
    """The columns that add to the rank, taking the classes first."""
    kept, basis = [], np.empty((len(x), 0))
    for column in sorted(x.T, key=lambda column: not np.isin(column, (0, 1)).all()):
        left = column - basis @ (basis.T @ column)
        if np.linalg.norm(left) > 1e-8 * max(np.linalg.norm(column), 1):
            kept.append(column)
            basis = np.linalg.qr(np.column_stack([basis, left]))[0]
    return np.column_stack(kept)


def estimates(summary):
    return {name: np.array(of["covariance"]) for name, of in summary["components"].items()}


@pytest.mark.parametrize(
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


@pytest.mark.parametrize("herds", [15, 210])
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
