"""Curves, residual classes and the further genetic models, against the dense reference."""

import numpy as np
import polars as pl
import pytest
from curved import curved
from tiers import cases, slow

import canonblup
import dense
from canonblup.stages.publish.effects import GROUP_EFFECT
from populations import in_order

MODELS = [
    ["genetic_curve", "fixed_curve", "repeated"],
    ["genetic_curve", "permanent_curve", "fixed_curve", "classes", "outside"],
    ["genetic_curve", "maternal_curve", "random_curve", "breaks"],
    ["genetic_curve", "permanent_curve", "singular", "maternal"],
    ["permanent_curve", "short_levels", "covariates", "trait_effects"],
    ["maternal_curve", "foster", "permanent", "repeated"],
    ["foster", "random"],
    ["random_curve", "classes", "lacking"],
    ["grandsire_pedigree"],
    ["grandsire_pedigree", "sire_model", "repeated"],
    ["grandsire_pedigree", "grandsire_effect", "genetic_curve", "repeated"],
]
WITH = [[], ["gaps", "groups", "weights"], ["gaps", "group_by", "no_inbreeding"]]


@cases("more", WITH, quick=[1], ids=" ".join)
@pytest.mark.parametrize("features", MODELS, ids=" ".join)
@cases("seed", range(3), quick=[1])
def test_breeding_values(features, more, seed):
    people = curved(seed, [*features, *more], traits=1 + seed)
    assert people.error(people.run().breeding_values) < 1e-3
    assert people.error(people.run(tolerance=1e-11, chunk_rows=9).breeding_values) < 1e-6


@pytest.mark.parametrize(
    "features", [MODELS[0], MODELS[2], MODELS[6], ["grandsire_effect"]], ids=str
)
def test_fixed_groups(features):
    people = curved(1, [*features, "fixed_groups", "gaps", "weights"], animals=80)
    assert people.dense().is_unique()
    assert people.error(people.run().breeding_values) < 1e-3


def test_foster_dams_without_a_group_leave_the_direct_values_pinned():
    people = curved(1, ["foster", "fixed_groups"], traits=1, animals=80)
    for k, record in enumerate(people.records[:12]):
        record["nurse"] = f"stranger{k % 4}"
    first, second = (people.run(method=m).breeding_values["y1"] for m in ("pcg", "block"))
    groups = people.run().effects.filter(trait="y1", effect=GROUP_EFFECT)["estimate"]
    assert len(groups) > 1
    assert abs(groups.mean()) < 1e-9 * people.deviations()[0]
    assert (first - second)[:80].abs().max() < 2e-3 * people.deviations()[0]  # not the strangers


@cases(
    "options",
    [{"method": "block"}, {"trait_models": "blocks"}, {"memory": "120kB"}],
    quick=[0],
    ids=str,
)
@cases("features", MODELS[1:6:2], quick=[1], ids=" ".join)
def test_other_ways_to_solve(features, options):
    people = curved(4, [*features, *WITH[1]])
    assert people.error(people.run(chunk_rows=12, **options).breeding_values) < 1e-3


@pytest.mark.parametrize(
    ("features", "options"),
    [
        (["short_levels"], {"method": "jacobi"}),
        (["fixed_curve", "trait_effects"], {"trait_models": "duplication"}),
        (["fixed_curve", "random_curve", "classes", "maternal"], {"reduced": True}),
        (["grandsire_pedigree", "breaks"], {"reduced": True}),
        (["grandsire_effect"], {"method": "jacobi"}),
        (["grandsire_effect"], {"method": "diagonal"}),
    ],
    ids=str,
)
def test_the_papers_methods_take_what_they_can(features, options):
    people = curved(2, [*features, *WITH[1]])
    assert people.error(people.run(**options).breeding_values) < 1e-3


@pytest.mark.parametrize(
    ("feature", "options", "words"),
    [
        ("genetic_curve", {"method": "jacobi"}, "--method jacobi .* genetic curve"),
        ("classes", {"method": "diagonal"}, "--method diagonal .* residual classes"),
        ("random_curve", {"trait_models": "duplication"}, "duplication .* curve"),
        ("permanent_curve", {"reduced": True}, "--reduced .* permanent curve"),
        ("plain", {"reliability": "exact"}, "--reliability .* without a genetic"),
    ],
)
def test_the_rest_is_refused_by_name(feature, options, words):
    with pytest.raises(canonblup.InputError, match=words):
        curved(0, [feature]).run(**options)


@slow
def test_the_unrolled_kernels(monkeypatch):
    monkeypatch.setattr("canonblup.solvers.model.effects._UNROLLED_FROM", 0)
    people = curved(0, [*MODELS[1], *WITH[1]], traits=1, kinds=["legendre"])
    assert people.error(people.run(chunk_rows=16).breeding_values) < 1e-3


def test_without_a_pedigree_animals_are_unrelated():
    people = curved(0, ["no_pedigree", "genetic_curve", "foster", "repeated", "gaps", "weights"])
    result = people.run()
    assert people.error(result.breeding_values) < 1e-3
    assert result.problems.is_empty()


def fixed_part(people, effects):
    """Each observation's fitted fixed effects, from the published table."""
    model, table = people.model, {tuple(row[:3]): row[3] for row in effects.iter_rows()}
    for record, trait in people.dense().observations:
        total = table.get(("mean", "mean", trait), 0.0)
        for name, columns, covariate, degree in dense.fixed_effects(model, trait):
            curve = model["fixed"][name].get("curve")
            level = ":".join(str(record[c]) for c in columns) or covariate or curve
            if covariate:
                levels = [level, *(f"{level}^{k}" for k in range(2, degree + 1))]
                total += sum(
                    table[name, at, trait] * record[covariate] ** k
                    for k, at in enumerate(levels, 1)
                )
            else:
                estimates = [table[name, level, row] for row in dense.labels(model, curve, [trait])]
                total += dense.functions(model, curve, record) @ estimates
        yield total


@cases("seed", range(4), quick=[0])
@pytest.mark.parametrize(
    "features",
    [MODELS[1], MODELS[4], ["plain", "random_curve", "fixed_curve", "classes"]],
    ids=" ".join,
)
def test_the_fixed_effects_give_the_fitted_values(features, seed):
    people = curved(seed, [*features, "gaps", "weights"], animals=60)
    found = list(fixed_part(people, people.run(tolerance=1e-12).effects))
    np.testing.assert_allclose(found, people.dense().solve()[1], rtol=1e-6)


def test_a_curve_on_records_a_day_apart_does_not_spoil_the_breeding_values():
    people = curved(1, ["genetic_curve", "short_levels", "repeated"], 1, 60, ["legendre"])
    people.model["curve"]["steep"] = {"covariate": "dim", "degree": 4, "range": [5, 305]}
    people.model["fixed"]["shape"]["curve"] = "steep"
    for k, record in enumerate(people.records):
        record["few"] = "main" if k > 6 else "close" if k < 5 else "two"
        record["dim"] = 100.0 + 2 * k if k < 5 else record["dim"]
    result = people.run()
    assert any(
        "1 level(s) of 'shape', such as 'two'" in text for text in result.summary["warnings"]
    )
    del people.records[:7]  # their curves fit them exactly, so they say nothing
    assert people.error(result.breeding_values) < 1e-3


@pytest.mark.parametrize("kind", ["legendre", "spline", "own"])
def test_means_sums_the_base_and_the_index(kind):
    people = curved(3, ["genetic_curve", "maternal_curve", "repeated"], kinds=[kind])
    model, records = people.model, people.records
    values = lambda days: [dense.functions(model, kind, {"dim": day}) for day in days]  # noqa: E731
    if kind == "own":
        sums = {"total": [{"coefficient": 0, "weight": 2}, {"coefficient": 1}]}
        weights = {"": np.mean([[r["l0"], r["l1"]] for r in records], axis=0), "_total": [2, 1]}
    else:
        sums = {"total": {"first": 5, "last": 305}, "late": [{"at": 280}, {"at": 60, "weight": -1}]}
        weights = {
            "": np.mean(values(5.025 + 0.05 * np.arange(6000)), axis=0),
            "_total": np.sum(values(range(5, 306)), axis=0),
            "_late": np.subtract(*values([280, 60])),
        }
    model["curve"][kind]["sums"] = sums
    model |= {
        "base": {"column": "born", "value": 2001},
        "index": {"weights": {"y1_total": 2, "y2_1": -1}},
    }
    reference, result = people.dense(), people.run(tolerance=1e-11)
    table = in_order(result.breeding_values, reference.animals)
    in_base = np.isin(
        reference.animals, [r["animal"] for r in people.pedigree if r["born"] == 2001]
    )
    expected = reference.solve()[0]
    expected = pl.DataFrame(expected - expected[in_base].mean(axis=0), reference.outputs)
    for name in ["y1", "y2", *(f"{t}_maternal" for t in model["genetic"]["maternal"])]:
        rows = dense.labels(model, kind, [name])
        at = [reference.outputs.index(row) for row in rows]
        for ending, of in weights.items():
            deviation = np.sqrt(of @ np.array(model["genetic"]["covariance"])[np.ix_(at, at)] @ of)
            assert result.summary["genetic_sd"][name + ending] == pytest.approx(deviation, 1e-6)
            np.testing.assert_allclose(
                table[name + ending], expected[rows].to_numpy() @ of, atol=1e-6 * deviation
            )
    np.testing.assert_allclose(table["index"], 2 * table["y1_total"] - table["y2_1"], atol=1e-6)
