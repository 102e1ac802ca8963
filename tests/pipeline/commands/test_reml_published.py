"""AI-REML from automatic starting values, against the results of ASReml and AIREMLF90."""

import tomllib

import numpy as np
import pytest
from tiers import slow

import canonblup

ESTIMATE, ERROR, LIKELIHOOD = 0.005, 0.02, 0.01  # ASReml stopped a little short of the maximum


def fit(folder, trait, fixed=(), random=None, records="records.csv"):
    model = {"traits": [trait], "fixed": {name: {} for name in fixed}, "random": random or {}}
    tables = {"pedigree": folder / "pedigree.csv", "records": folder / records}
    return canonblup.reml(model, method="ai", **tables).summary


def without_covariances(folder):
    """A case's model without its covariances, and those by component."""
    model = tomllib.loads((folder / "model.toml").read_text())
    sections = {name: model[name] for name in ("genetic", "residual")} | model.get("random", {})
    for table in ("pedigree", "records"):
        model[table]["path"] = folder / model[table]["path"]
    return model, {name: section.pop("covariance") for name, section in sections.items()}


def check(summary, log_likelihood, **published):
    assert summary["converged"]
    assert set(summary["components"]) == set(published)
    if log_likelihood:
        assert summary["log_likelihood"] == pytest.approx(log_likelihood, abs=LIKELIHOOD)
    for name, (estimate, error) in published.items():
        component = summary["components"][name]
        assert component["covariance"][0][0] == pytest.approx(estimate, rel=ESTIMATE)
        if error:
            assert component["standard_error"][0][0] == pytest.approx(error, rel=ERROR)


def test_pig_t1(shared):
    summary = fit(shared / "data/pic_pig", "t1")
    check(summary, -1927.0317, genetic=(0.1132745, 0.040442), residual=(1.3473205, 0.050017))


def test_pig_t5(shared):
    summary = fit(shared / "data/pic_pig", "t5")
    check(summary, -14420.524, genetic=(1579.022, 153.67), residual=(1953.383, 110.47))


def test_gryphon_birth_weight(shared):
    summary = fit(shared / "data/sim_gryphon", "bwt", ["sex"])
    check(summary, -1165.093, genetic=(3.060441, 0.52436), residual=(2.938412, 0.41615))


def test_gryphon_birth_weight_with_year_and_mother(shared):
    check(
        fit(shared / "data/sim_gryphon", "bwt", ["sex"], {"byear": {}, "mother": {}}),
        -1094.815,
        genetic=(2.298532, 0.49625),
        byear=(0.882031, 0.26325),
        mother=(1.118470, 0.23862),
        residual=(1.629003, 0.37142),
    )


def test_gryphon_lay_date_has_a_variance_on_the_boundary(shared):
    random = {"permanent": {"columns": ["animal"]}, "year": {}, "byear": {}}
    summary = fit(shared / "data/sim_gryphon", "laydate", ["age"], random, "records_repeated.csv")
    check(
        summary,
        -2955.095,
        genetic=(4.815136, None),
        permanent=(8.433325, None),
        year=(7.938576, None),
        byear=(0, None),
        residual=(7.795560, None),
    )
    assert [name for name, of in summary["components"].items() if of["boundary"]] == ["byear"]
    assert summary["components"]["byear"]["standard_error"] == [[None]]


def test_gryphons_two_traits(shared):
    model, published = without_covariances(shared / "cases/gryphons")
    summary = canonblup.reml(model).summary
    assert summary["log_likelihood"] == pytest.approx(-2380.246, abs=LIKELIHOOD)
    for name, matrix in published.items():
        np.testing.assert_allclose(summary["components"][name]["covariance"], matrix, rtol=ESTIMATE)
    errors = summary["components"]["genetic"]["standard_error"]
    np.testing.assert_allclose(errors, [[0.44103, 0.90302], [0.90302, 2.80657]], rtol=ERROR)


def test_weighted_records(shared):
    model, _ = without_covariances(shared / "cases/weighted")
    summary = canonblup.reml(model, method="ai").summary
    check(summary, None, genetic=(38.538, 3.6703), residual=(62.691, 2.5593))


def test_blue_tits_cannot_separate_genes_from_dams(shared):
    summary = fit(shared / "data/blue_tit", "tarsus", ["sex"], {"dam": {}, "fosternest": {}})
    assert summary["not_identified"] == [["genetic", "dam", "residual"]]
    assert summary["components"]["genetic"]["standard_error"] == [[None]]
    assert summary["components"]["fosternest"]["standard_error"][0][0] > 0
    simpler = fit(shared / "data/blue_tit", "tarsus", ["sex"], {"fosternest": {}})
    assert summary["log_likelihood"] == pytest.approx(simpler["log_likelihood"], abs=1e-6)


@slow
def test_telomeres(shared):
    model, published = without_covariances(shared / "cases/telomeres")
    components = canonblup.reml(model).summary["components"]
    for name, matrix in published.items():
        found, scale = components[name], np.sqrt(np.diag(np.atleast_2d(matrix)))
        assert (
            np.abs((found["covariance"] - np.array(matrix)) / np.outer(scale, scale)).max()
            < ESTIMATE
        )
    errors = [
        *np.diag(components["genetic"]["standard_error"]),
        *components["residual"]["standard_error"][0],
    ]
    np.testing.assert_allclose(errors, [4.640e-4, 1.834e-4, 8.838e-5, 1.156e-4], rtol=ERROR)


def test_pines_with_genotypes(shared):
    model, _ = without_covariances(shared / "cases/pines")
    model["genotypes"]["path"] = shared / "cases/pines" / model["genotypes"]["path"]
    check(
        canonblup.reml(model).summary, -732.9234, genetic=(1.12729, None), residual=(1.36020, None)
    )
