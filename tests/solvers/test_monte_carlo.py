"""Monte Carlo REML against the exact method, and its promises."""

import json

import numpy as np
import pytest
from clusters import Cluster
from curved import curved
from dense_likelihood import inherited
from genotyped import genotyped
from tiers import cases, slow

import canonblup
from canonblup.commands.estimation import monte_carlo


def distances(people, model, **options):
    """From the exact estimates, in their standard errors; and both fits."""
    exact = canonblup.reml(model, method="ai", **people.frames())
    found = canonblup.reml(model, method="monte-carlo", **people.frames(), **options)
    gaps = found.components["covariance"] - exact.components["covariance"]
    return (gaps / exact.components["standard_error"]).drop_nulls().abs().to_numpy(), exact, found


@cases(
    ("traits", "features", "keys"),
    [
        (2, ["gaps", "weights", "groups", "trait_effects"], {}),
        (1, ["maternal", "permanent", "repeated", "random", "fixed_groups"], {}),
        (1, ["genetic_curve", "fixed_curve", "classes", "repeated", "metafounders"], {}),
        (1, ["plain", "random", "covariates"], {}),
        (1, ["groups"], {"markers": 200, "frequencies": 0.5, "tune": True}),
    ],
    quick=[3],
    ids=str,
)
def test_the_estimates_are_near_the_exact_ones(traits, features, keys, tmp_path):
    def make(*given):
        return genotyped(tmp_path, *given, **{"markers": 0} | keys)

    people, bare = inherited(1, features, traits, 150, make)
    gaps, exact, found = distances(people, bare)
    assert gaps.max() < 0.5
    ratios = found.components.select("sampling_error", "standard_error").drop_nulls().to_numpy()
    assert (ratios[:, 0] < 0.25 * ratios[:, 1]).all()
    assert found.summary["log_likelihood"] is None
    assert found.effects[:, :3].equals(exact.effects[:, :3])


@slow
def test_held_elements_the_boundary_and_confounding_are_named_as_by_ai():
    people, bare = inherited(1, ["gaps"], 2, 200, curved)
    for k, record in enumerate(people.records):
        record["pair"] = k  # a level for each record, which is the residual again
        record["y2"] = record["y2"] and record["y2"] + (-1) ** k * people.deviations()[1]
        record["couple"] = k // 2  # whose members now differ, so that it has no variance
    bare["random"] = {"pair": {"traits": ["y1"]}, "couple": {"traits": ["y2"]}}
    bare["genetic"] = {
        "covariance": np.diag(people.deviations() ** 2).tolist(),
        "hold": [["y1", "y2"]],
    }
    gaps, exact, found = distances(people, bare)
    assert gaps.max() < 0.5
    assert (
        found.summary["not_identified"] == exact.summary["not_identified"] == [["pair", "residual"]]
    )
    for name, part in exact.summary["components"].items():
        assert found.summary["components"][name]["boundary"] == part["boundary"]
    assert found.summary["components"]["couple"]["boundary"]
    assert found.summary["components"]["genetic"]["covariance"][0][1] == 0


@pytest.fixture(scope="module")
def small():
    people, bare = inherited(2, ["random"], 1, 150, curved)
    return lambda **options: canonblup.reml(bare, chunk_rows=80, **people.frames(), **options)


@slow
def test_a_seed_gives_the_same_estimates_on_any_workers(small, tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.solvers.reml.monte_carlo.search._ENOUGH_SAMPLES", 5)
    monkeypatch.setattr("canonblup.solvers.reml.monte_carlo.search._MOST_SAMPLES", 5)
    monkeypatch.setattr("canonblup.solvers.reml.monte_carlo.search._CONVERGED", 1.0)
    one = small(seed=7, workers=1).components
    assert small(seed=7, workers=2).components.equals(one)
    assert not small(seed=8, workers=1).components.equals(one)
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.worker()
        cluster.worker()
        cluster.await_workers(2)
        assert small(seed=7, scheduler=cluster.address).components.equals(one)


@slow
def test_it_goes_on_after_an_interruption(small, tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", "canonblup")
    whole, save = small(seed=1, workers=1), monte_carlo._save

    def interrupted(job, key, state):
        save(job, key, state)
        if len(state.gains) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(monte_carlo, "_save", interrupted)
        with pytest.raises(KeyboardInterrupt):
            small(seed=1, workers=1, out=tmp_path)
    again = small(seed=1, workers=1, out=tmp_path)
    assert "Going on after round 2" in caplog.text
    assert again.summary["expected_gains"][:2] == whole.summary["expected_gains"][:2]
    gaps = again.components["covariance"] - whole.components["covariance"]
    assert (gaps.abs() / whole.components["standard_error"]).max() < 0.05
    assert json.loads((tmp_path / "summary.json").read_text())["method"] == "monte-carlo"
    assert "due to sampling" in (tmp_path / "report.html").read_text()


def test_nothing_is_published_without_convergence(small, tmp_path):
    with pytest.raises(canonblup.NotConvergedError, match="Raise --max-iterations"):
        small(method="monte-carlo", max_iterations=1, out=tmp_path)
    assert not (tmp_path / "summary.json").exists()


@slow
def test_it_is_chosen_where_no_factor_fits(small):
    assert small().summary["method"] != "monte-carlo"
    summary = small(memory="300kB", workers=1).summary
    assert summary["method"] == "monte-carlo"
    assert "no exact method fits" in summary["method_reason"]


@pytest.mark.statistical
def test_the_sampling_error_is_the_spread_over_seeds():
    """The spread of twenty seeds is itself uncertain by 16%, which is too much for six ratios."""
    people, bare = inherited(1, ["gaps"], 2, 400, curved)
    fits = [canonblup.reml(bare, seed=seed, **people.frames()).components for seed in range(100)]
    spread = np.std([fit["covariance"] for fit in fits], axis=0, ddof=1)
    ratios = np.mean([fit["sampling_error"] for fit in fits], axis=0) / spread
    assert (np.abs(np.log(ratios)) < np.log(1.5)).all(), ratios


def test_with_everything_held_it_ends():
    people = curved(2, [], 1, 60)
    for part in ("genetic", "residual"):
        people.model[part]["hold"] = True
    found = canonblup.reml(people.model, method="monte-carlo", **people.frames())
    assert found.model["genetic"]["covariance"][0] == pytest.approx(
        people.model["genetic"]["covariance"][0]
    )
