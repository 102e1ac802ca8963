"""On models drawn from all features, the approximation keeps its promise or warns."""

import numpy as np
import polars as pl
import pytest
from herds import drawn, in_herds
from tiers import cases, slow

from populations import population

PROMISE = 0.03
# Beyond the first few: models whose curves, dams or grandsires the sweeps alone get wrong.
SEEDS = [*range(12), 15, 28, 35, 41, 78, 90, 316]
MORE_SEEDS = [k for k in range(400, 601) if k != 517]  # that one has next to no genetic variance


def error_and_warning(people):
    """The worst output's mean absolute error, and whether the run warned of the approximation."""
    exact, approximate = (
        people.run(reliability=way, tolerance=1e-2, workers=1) for way in ("exact", "approximate")
    )
    right, found = (
        of.breeding_values.select(pl.selectors.ends_with("_reliability")).to_numpy()
        for of in (exact, approximate)
    )
    assert right.max() > 0.1
    warned = any("approximate reliabilities" in text for text in approximate.summary["warnings"])
    return np.abs(found - right).mean(axis=0).max(), warned


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(k, marks=() if k in SEEDS[::10] else slow) for k in SEEDS),
        *(pytest.param(k, marks=pytest.mark.statistical) for k in MORE_SEEDS),
    ],
)
def test_drawn_models(seed):
    people, features = drawn(seed)
    error, warned = error_and_warning(people)
    assert error <= (2 * PROMISE if warned else PROMISE), features


@cases(
    ("features", "effects"),
    [
        (["foster"], {"dam": False}),
        (["grandsire_effect", "fixed_groups"], {}),
        (["genetic_curve", "fixed_curve", "repeated"], {"copy of the animal": True}),
        (["genetic_curve", "fixed_curve", "permanent_curve"], {"animal within parity": True}),
        (["genetic_curve", "fixed_curve", "repeated"], {"dam": True}),
    ],
    quick=[0, 2],
    ids=str,
)
def test_usual_models_need_no_warning(features, effects):
    error, warned = error_and_warning(in_herds(2, features, effects))
    assert error <= PROMISE
    assert not warned


def test_a_small_closed_line_gets_a_warning():
    error, warned = error_and_warning(population(3, animals=120))
    assert error > PROMISE
    assert warned
