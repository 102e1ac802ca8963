"""AI-REML with curves, classes, held elements and the further models, and its table of effects."""

import numpy as np
import pytest
from curved import curved
from dense_likelihood import DenseLikelihood, estimates, inherited, sections
from scipy.optimize import minimize
from tiers import cases, slow

import canonblup
import dense


def truth(people):
    return {name: np.array(of["covariance"]) for name, of in sections(people.model).items()}


@cases(
    ("traits", "features"),
    [
        (1, ["genetic_curve", "fixed_curve", "repeated", "groups", "weights"]),
        (1, ["permanent_curve", "breaks", "outside"]),
        (2, ["classes", "gaps", "weights", "repeated"]),
        (1, ["random_curve", "short_levels", "repeated"]),
        (1, ["foster", "maternal_curve", "repeated", "fixed_groups"]),
        (2, ["grandsire_pedigree", "grandsire_effect", "gaps", "groups", "repeated"]),
        (2, ["plain", "random", "gaps"]),
        (2, ["plain", "gaps"]),
        (1, ["no_pedigree", "repeated"]),
    ],
    quick=[0, 3, 6],
    ids=lambda value: "+".join(value) if isinstance(value, list) else None,
)
def test_estimates_maximise_the_dense_likelihood(traits, features):
    people, bare = inherited(2, features, traits, 70, curved)
    estimation = canonblup.reml(bare, method="ai", chunk_rows=25, **people.frames())
    summary, reference = estimation.summary, DenseLikelihood(people)
    found = estimates(summary)
    if "short_levels" not in features:  # else the constant depends on which columns are left out
        assert summary["log_likelihood"] == pytest.approx(reference.at(found)[0], abs=1e-5)
    assert reference.at(found)[0] > reference.maximum(truth(people))[0] - 1e-4

    rerun = canonblup.run(estimation.model, tolerance=1e-12)
    assert rerun.effects[:, :3].equals(estimation.effects[:, :3])
    if "short_levels" in features:
        return  # their coefficients are not unique
    scale = rerun.effects["estimate"].abs().max()
    np.testing.assert_allclose(
        estimation.effects["estimate"], rerun.effects["estimate"], atol=1e-5 * scale
    )


def test_the_tridiagonal_method_takes_fixed_curves_and_refuses_the_rest():
    people, bare = inherited(1, ["fixed_curve", "grandsire_pedigree"], 1, 90, curved)
    summary = canonblup.reml(bare, method="tridiagonal", **people.frames()).summary
    expected = DenseLikelihood(people).at(estimates(summary))[0]
    assert summary["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    for feature, words in [("genetic_curve", "curve"), ("classes", "residual classes")]:
        other = curved(0, [feature])
        with pytest.raises(canonblup.InputError, match=f"tridiagonal cannot .*{words}"):
            canonblup.reml(other.model, method="tridiagonal", **other.frames())


@cases(
    "held",
    [
        {"genetic": [(0, 1)]},
        {"genetic": [(0, 0), (1, 1)], "residual": [(0, 1)]},
        {"genetic": True},
        {"residual": True, "genetic": [(1, 1)]},
        {"residual": True, "genetic": True},
    ],
    quick=[0, 3],
    ids=str,
)
@pytest.mark.parametrize("zero", [False, True])
def test_held_elements_stay_and_the_others_are_at_their_best(held, zero):
    people, _ = inherited(3, ["gaps", "repeated"], 2, 60, curved)
    if zero:
        people.model["genetic"]["covariance"] = np.diag([people.deviations()[0] ** 2, 0]).tolist()
        held = held | {"genetic": held["genetic"] is True or [*held["genetic"], (1, 1), (0, 1)]}
    given, free = truth(people), []
    for name in given:
        pairs = held.get(name, [])
        people.model[name]["hold"] = pairs is True or [[f"y{i + 1}", f"y{j + 1}"] for i, j in pairs]
        free += [
            (name, at) for at in [(0, 0), (0, 1), (1, 1)] if pairs is not True and at not in pairs
        ]
    summary = canonblup.reml(people.model, **people.frames()).summary
    found = estimates(summary)
    for name, matrix in given.items():
        for at in [(0, 0), (0, 1), (1, 1)]:
            if (name, at) not in free:
                assert found[name][at] == matrix[at]
                assert summary["components"][name]["standard_error"][at[0]][at[1]] is None
    assert summary["not_identified"] == []

    reference, units = DenseLikelihood(people), np.sqrt(np.diag(given["residual"]))

    def loss(moves):
        moved = {name: matrix.copy() for name, matrix in found.items()}
        for (name, (i, j)), move in zip(free, moves, strict=True):
            moved[name][i, j] = moved[name][j, i] = found[name][i, j] + move * units[i] * units[j]
        definite = all(
            np.linalg.eigvalsh(m / np.outer(units, units))[0] > -1e-7 for m in moved.values()
        )
        return -reference.at(moved)[0] if definite else np.inf

    start = np.zeros(len(free))
    assert -loss(start) == pytest.approx(summary["log_likelihood"], abs=1e-5)
    if free:
        simplex = np.vstack([start, 0.02 * np.eye(len(free))])
        best = minimize(
            loss, start, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 150}
        )
        assert -best.fun < summary["log_likelihood"] + 1e-4


def test_heritability_is_that_of_the_average_record():
    people, bare = inherited(1, ["genetic_curve", "classes", "repeated"], 1, 80, curved)
    summary = canonblup.reml(bare, **people.frames()).summary
    found, curve = estimates(summary), people.model["genetic"]["curve"]
    x = np.array([dense.functions(people.model, curve, record) for record in people.records])
    genetic = np.mean(np.einsum("ia,ab,ib->i", x, found["genetic"], x))
    residual = np.mean([found[f"residual:{record['stage']}"] for record in people.records])
    assert summary["heritability"]["y1"]["estimate"] == pytest.approx(
        genetic / (genetic + residual)
    )


def test_a_sire_model_counts_the_sires_variance_four_times():
    people, bare = inherited(1, ["sire_model", "repeated"], 1, 80, curved)
    summary = canonblup.reml(bare, **people.frames()).summary
    sire, residual = (matrix.item() for matrix in estimates(summary).values())
    assert summary["heritability"]["y1"]["estimate"] == pytest.approx(4 * sire / (sire + residual))
    assert not any("repeated" in warning for warning in summary["warnings"])


@slow
@pytest.mark.parametrize(
    "features",
    [
        ["covariates", "trait_effects", "gaps", "weights"],
        ["fixed_curve", "classes", "permanent", "repeated"],
    ],
    ids="+".join,
)
def test_standard_errors_of_fixed_effects_follow_from_their_map_of_the_records(features):
    """The estimates are K y, so their variance is K V K'. Each column of K takes a fit."""
    people = curved(5, features, 1, 24, ["legendre"])
    people.model["fixed"].pop("sex", None)  # which would be confounded with the shifts
    for name in ("genetic", "residual"):
        people.model[name]["hold"] = True
    for effect in people.model["random"].values():
        effect["hold"] = True
    table, reference = canonblup.reml(people.model, **people.frames()).effects, people.dense()
    fixed = table.filter(~table["effect"].is_in(list(people.model["random"])))
    assert table["standard_error"].count() == fixed.height

    def published():
        return people.run(tolerance=1e-13).effects["estimate"][: fixed.height].to_numpy()

    before, columns = published(), []
    for record, trait in reference.observations:
        record[trait] += 100.0
        columns.append((published() - before) / 100)
        record[trait] -= 100.0
    expected = np.sqrt(np.einsum("ia,ij,ja->a", columns, reference.v, columns))
    np.testing.assert_allclose(fixed["standard_error"], expected, rtol=1e-5)


def test_confounded_effects_have_no_standard_error():
    people, bare = inherited(1, ["confounded", "covariates"], 1, 80, curved)
    table = canonblup.reml(bare, **people.frames()).effects
    assert table.filter(effect="region")["standard_error"].count() == 0
    assert table.filter(effect="age")["standard_error"].null_count() == 0


def test_effects_come_from_an_ordinary_solve_where_a_factor_is_too_dear(monkeypatch):
    people, bare = inherited(1, ["covariates"], 1, 80, curved)
    exact = canonblup.reml(bare, method="tridiagonal", **people.frames()).effects
    monkeypatch.setattr("canonblup.commands.estimation.ai.seconds", lambda *_: np.inf)
    table = canonblup.reml(bare, method="tridiagonal", **people.frames()).effects
    assert table["standard_error"].count() == 0
    assert ((table["estimate"] - exact["estimate"]) / exact["standard_error"]).abs().max() < 1e-2
