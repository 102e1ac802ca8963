"""Random small models against the dense reference, and what must not change their answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tiers import examples

import canonblup
import dense
from populations import FEATURES, in_order, population

TIGHT = 1e-11


def populations(features=FEATURES, always=()):
    return st.builds(
        lambda seed, flags, traits, animals: population(
            seed,
            [*always, *(f for f, on in zip(features, flags, strict=True) if on)],
            traits,
            animals,
        ),
        st.integers(0, 2**32),
        st.tuples(*[st.booleans() for _ in features]),
        st.integers(1, 3),
        st.integers(10, 45),
    ).filter(lambda case: case.dense().is_unique())


methods = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["pcg", "block", "jacobi"]),
        "trait_models": st.sampled_from(["constraints", "blocks", "duplication"]),
        "reduced": st.booleans(),
    }
)


def values(result, case):
    reference = case.dense()
    return in_order(result.breeding_values, reference.animals)[reference.outputs].to_numpy()


@settings(max_examples=examples(60))
@given(populations(), st.sampled_from([None, 3, 16]))
def test_default_run_keeps_its_promise(case, chunk_rows):
    assert case.error(case.run(chunk_rows=chunk_rows).breeding_values) < 1e-3


@settings(max_examples=examples(50))
@given(populations(), methods)
def test_every_method_is_exact(case, options):
    result = case.run(tolerance=TIGHT, **options)
    assert result.summary["relative_residual"] <= TIGHT
    assert case.error(result.breeding_values) < 1e-7


@settings(max_examples=examples(20))
@given(
    populations(
        ["weights", "permanent", "repeated", "fixed_groups", "singular"],
        always=["gaps", "trait_effects", "maternal", "groups"],
    ),
    methods,
)
def test_features_combine_in_the_reduced_model(case, options):
    assert case.error(case.run(**options | {"reduced": True}).breeding_values) < 1e-3


@settings(max_examples=examples(30))
@given(populations(), methods.map(lambda o: o | {"method": "pcg"}), st.sampled_from([None, 4]))
def test_effects_give_the_fitted_values(case, options, chunk_rows):
    """Confounded effects are not unique, but their sum for each observation is."""
    case.model["pedigree"].pop("group_variance", None)
    effects = case.run(tolerance=TIGHT, chunk_rows=chunk_rows, **options).effects
    estimate = {row[:3]: row[3] for row in effects.iter_rows()}
    reference = case.dense()
    for (record, trait), expected in zip(reference.observations, reference.solve()[1], strict=True):
        fitted = estimate.get(("mean", "mean", trait), 0.0)
        for name, columns, covariate, degree in dense.fixed_effects(case.model, trait):
            level = ":".join(str(record[column]) for column in columns) or covariate
            for power in range(1, degree + 1):
                value = estimate[name, level if power == 1 else f"{level}^{power}", trait]
                fitted += value * (record[covariate] ** power if covariate else 1)
        assert fitted == pytest.approx(expected, rel=1e-6)


@settings(max_examples=examples(10))
@given(populations())
def test_workers_change_no_bit(case):
    one, three = (case.run(workers=workers, chunk_rows=5) for workers in (1, 3))
    assert one.breeding_values.equals(three.breeding_values)
    assert one.effects.equals(three.effects)


@settings(max_examples=examples(15))
@given(populations(), st.integers(1, 20), st.integers(0, 100))
def test_chunk_size_and_row_order_change_nothing(case, chunk_rows, seed):
    shuffled = case.copy()
    np.random.default_rng(seed).shuffle(shuffled.records)
    np.random.default_rng(seed).shuffle(shuffled.pedigree)
    first = values(case.run(tolerance=TIGHT), case)
    second = values(shuffled.run(tolerance=TIGHT, chunk_rows=chunk_rows), case)
    assert np.abs((first - second) / case.deviations()).max() < 1e-7


@settings(max_examples=examples(15))
@given(populations(), st.sampled_from([1e-8, 1e9]), st.sampled_from([0, 1e6]))
def test_units_and_means_change_neither_answer_nor_stopping(case, unit, mean):
    other, traits = case.copy(), case.model["traits"]
    mean *= np.sqrt(case.model["residual"]["covariance"][0][0])
    for record in other.records:
        record["y1"] = None if record["y1"] is None else (record["y1"] + mean) * unit

    def rescale(section, names):
        factors = np.array([unit if name == "y1" else 1.0 for name in names])
        section["covariance"] = (section["covariance"] * np.outer(factors, factors)).tolist()
        return factors

    factors = rescale(other.model["genetic"], traits + other.model["genetic"]["maternal"])
    rescale(other.model["residual"], traits)
    for effect in other.model["random"].values():
        rescale(effect, effect["traits"])

    first, second = case.run(tolerance=1e-9), other.run(tolerance=1e-9)
    difference = values(first, case) - values(second, case) / factors
    assert np.abs(difference / case.deviations()).max() < 1e-6
    residuals = [result.summary["history"][0]["residual"] for result in (first, second)]
    assert residuals[0] == pytest.approx(residuals[1], rel=1e-3, abs=1e-9)


def test_unrolled_and_threaded_kernels_agree_with_the_plain_ones(tmp_path, monkeypatch):
    """Large enough for generations to be shared between threads."""
    model = canonblup.simulate(animals=60_000, out=tmp_path, traits=2)
    one, two = (canonblup.run(model, workers=workers, chunk_rows=8000) for workers in (1, 2))
    assert one.breeding_values.equals(two.breeding_values)

    monkeypatch.setattr("canonblup.solvers.model.effects._UNROLLED_FROM", np.inf)
    exact = canonblup.run(model, workers=1, tolerance=TIGHT).breeding_values
    error = (exact["trait1"] - two.breeding_values["trait1"]).abs().max()
    assert error < 1e-3 * np.sqrt(40)
