"""The plain NumPy version of the default method, held against the product and the equations."""

import numpy as np
import polars as pl
import pytest

import canonblup
import dense
from canonblup.solvers import plain

G = np.array([[1.0, 0.6, -0.3], [0.6, 2.0, 0.2], [-0.3, 0.2, 0.5]])
R = np.array([[2.0, 0.5, 0.4], [0.5, 3.0, -0.6], [0.4, -0.6, 1.5]])


def herd(animals):
    """Overlapping generations with inbreeding, unknown parents, gaps and repeated records."""
    random, number = np.random.default_rng(animals), np.arange(animals)
    older = np.maximum(number - animals // 8, 0)
    sire, dam = ((older * random.uniform(0.6, 1, animals)).astype(int) for _ in "sd")
    sire, dam = sire // 10 * 10, dam | 1
    for parent in (sire, dam):
        parent[(older < 2) | (random.random(animals) < 0.1)] = -1
    animal = np.sort(random.integers(animals, size=animals))
    group = animal // 40 * 4 + random.integers(4, size=animals)
    y = random.normal(size=(animals, 3)) * 2 + group[:, None] % 5
    y[:, 1:][random.random((animals, 2)) < 0.4] = np.nan
    y[group == 0, 2] = np.nan
    return sire, dam, animal, group, y


def product(sire, dam, animal, group, y, genetic, **options):
    model = {"traits": [*"abc"], "fixed": {"group": {}}, "residual": {"covariance": R.tolist()}}
    model["genetic"] = {"covariance": genetic.tolist()}
    pedigree = pl.DataFrame({"animal": np.arange(len(sire)), "sire": sire, "dam": dam}) + 1
    records = pl.DataFrame(y, [*"abc"]).with_columns(animal=animal + 1, group=group).fill_nan(None)
    result = canonblup.run(model, pedigree=pedigree, records=records, **options)
    values = result.breeding_values.sort(pl.col("animal").cast(int))
    return values.select(*"abc").to_numpy(), result.summary["passes"]


@pytest.mark.parametrize("genetic", [G, G[:, :2] @ G[:2]], ids=["full", "singular"])
def test_it_gives_the_products_values_in_about_as_many_rounds(genetic):
    data = herd(1500)
    expected, passes = product(*data, genetic, tolerance=1e-8)
    found = plain.solve(*data, genetic, R)
    np.testing.assert_allclose(found.breeding_values, expected, atol=1e-6)
    assert found.rounds == pytest.approx(passes, rel=0.3)


def test_its_pedigree_inverts_the_relationships():
    sire, dam, *_ = herd(120)
    parents = [[None if parent < 0 else int(parent) for parent in of] for of in (sire, dam)]
    animals, a, inbreeding = dense.relationships(dict(enumerate(zip(*parents, strict=True))))
    order = np.argsort(animals)
    assert inbreeding.max() > 0
    found = plain.Pedigree(sire, dam).inverse_times(a[np.ix_(order, order)])
    np.testing.assert_allclose(found, np.eye(120), atol=1e-12)


def test_the_sweep_is_exact_where_no_animal_has_two_parents():
    _, dam, *_ = herd(120)
    pedigree, random = plain.Pedigree(np.full(120, -1), dam), np.random.default_rng(0)
    information, x = random.random((120, 1, 1)) * G, random.normal(size=(120, 3))
    right = plain.each(information, x) + pedigree.inverse_times(x)
    np.testing.assert_allclose(plain.sweep(pedigree, information)(right), x, atol=1e-12)
