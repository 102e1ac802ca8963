"""The approximation against the exact figures."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from clusters import Cluster
from tiers import slow

import canonblup
from populations import Population, population


def reliabilities(evaluation):
    return evaluation.breeding_values.select(pl.selectors.ends_with("_reliability")).to_numpy()


def accuracy(run):
    """The worst trait's mean absolute error, and the worst correlation."""
    exact, approximate = (reliabilities(run(reliability=way)) for way in ("exact", "approximate"))
    correlations = [np.corrcoef(*pair)[0, 1] for pair in zip(exact.T, approximate.T, strict=True)]
    return np.abs(approximate - exact).mean(axis=0).max(), min(correlations)


def assert_accurate(run):
    error, correlation = accuracy(run)
    assert error <= 0.02
    assert correlation >= 0.98


def trial(design):
    """Two generations of progeny, in contemporary groups that `design` names."""
    random = np.random.default_rng(1)
    pedigree, records, males, females = [], [], [], []
    for generation in range(3):
        sires, dams, males, females = males[:30], females, [], []
        for litter in range(60):
            sire = sires[litter % 30] if sires else None
            dam = dams[litter] if dams else None
            for k in range(random.integers(2, 9) if generation else 2):
                animal = f"{generation}-{litter}-{k}"
                pedigree.append({"animal": animal, "sire": sire, "dam": dam})
                (females if k % 2 else males).append(animal)
                herd = int(random.integers(15))
                for _ in range(random.integers(1, 3) if design == "repeated" else 1):
                    y1, y2 = random.normal(size=2)
                    values = {"y1": y1, "y2": y2 if random.random() < 0.6 else None}
                    classes = {"herd": herd, "year": generation, "sire": sire or "-", "dam": dam}
                    records += [{"animal": animal} | classes | values] if generation else []
        males, females = (list(random.permutation(names)) for names in (males, females))
    model = {
        "traits": ["y1", "y2"],
        "pedigree": {},
        "records": {},
        "fixed": {"group": {"columns": ["herd", "year"]}},
        "genetic": {"covariance": [[0.4, 1.0], [1.0, 15.0]]},
        "residual": {"covariance": [[0.6, 2.0], [2.0, 85.0]]},
    }
    environment = [[0.2, 0.5], [0.5, 10.0]]
    match design:
        case "single sires":
            model["fixed"] = {"sire": {}}
        case "nested":
            model["fixed"] |= {"herd": {}, "again": {"columns": ["herd", "year"]}}
        case "random groups":
            model["random"] = {"group": model.pop("fixed")["group"] | {"covariance": environment}}
        case "litters":
            model["random"] = {"dam": {"covariance": environment}}
        case "repeated":
            model["random"] = {"permanent": {"columns": ["animal"], "covariance": environment}}
            model["records"]["weight"] = "w"
            for record in records:
                record["w"] = float(random.choice([0.2, 1.0, 5.0]))
        case "maternal":
            covariance = [[0.4, 1.0, -0.05], [1.0, 15.0, 0.0], [-0.05, 0.0, 0.2]]
            model["genetic"] = {"maternal": ["y1"], "covariance": covariance}
        case "singular":
            model["genetic"]["covariance"] = [[0.4, 2.0], [2.0, 10.0]]
        case "random parent groups" | "fixed parent groups":
            variance = "fixed" if design.startswith("fixed") else 0.5
            model["pedigree"] = {"groups": ["G0", "G1"], "group_variance": variance}
            for row in pedigree:
                row |= {p: row[p] or f"G{random.integers(2)}" for p in ("sire", "dam")}
    return Population(model, pedigree, records)


@pytest.mark.parametrize(
    "design", ["plain", "nested", "random groups", "litters", "repeated", "maternal", "singular"]
)
def test_designs(design):
    assert_accurate(trial(design).run)


@pytest.mark.parametrize("design", ["single sires", "random parent groups", "fixed parent groups"])
def test_hard_designs_keep_a_small_error(design):
    """Their second trait has a correlation of only 0.97, as docs/reliability.md says."""
    assert accuracy(trial(design).run)[0] <= 0.02


def test_many_full_sibs_cannot_tell_their_parents_apart():
    animals = trial("plain")
    animals.pedigree = [
        {"animal": f"{pair}-{k}", "sire": f"s{pair}", "dam": f"d{pair}"}
        for pair in range(20)
        for k in range(40)
    ]
    animals.records = [
        {"animal": row["animal"], "herd": k % 7, "year": 1, "y1": k % 5, "y2": k % 3}
        for k, row in enumerate(animals.pedigree)
    ]
    exact, approximate = (
        reliabilities(animals.run(reliability=way)) for way in ("exact", "approximate")
    )
    assert 0.4 < approximate[-40:, 0].min() <= approximate[-40:, 0].max() < 0.5
    np.testing.assert_allclose(approximate, exact, atol=0.01)


def test_the_order_of_the_rows_changes_nothing():
    animals = trial("litters")
    forwards = animals.run(reliability="approximate").breeding_values.sort("animal")
    animals.pedigree.reverse()
    animals.records.reverse()
    backwards = animals.run(reliability="approximate").breeding_values.sort("animal")
    np.testing.assert_allclose(backwards["y2_reliability"], forwards["y2_reliability"], atol=1e-5)


@slow
def test_a_cluster_gives_the_same_figures(tmp_path):
    animals = population(5, ["gaps", "repeated", "random", "permanent", "maternal"], animals=48)
    options = {"reliability": "approximate", "chunk_rows": 30}
    local = reliabilities(animals.run(**options))
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.worker()
        cluster.await_workers(1)
        remote = animals.run(scheduler=cluster.address, store=tmp_path / "store", **options)
    assert local.max() > 0.1
    np.testing.assert_array_equal(reliabilities(remote), local)


@pytest.mark.statistical
@pytest.mark.parametrize("case", ["pigs", "holstein", "four_traits", "merino"])
def test_shared_cases(shared, case):
    assert_accurate(lambda **way: canonblup.run(shared / "cases" / case / "model.toml", **way))


@slow
def test_small_dairy_population(tmp_path):
    command = [sys.executable, "-m", "benchmarks.workloads.population", "dairy", "3000", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    assert_accurate(lambda **way: canonblup.run(tmp_path / "model.toml", **way))
