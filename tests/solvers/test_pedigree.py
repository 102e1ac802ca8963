"""The pedigree kernels against the tabular method."""

import numpy as np
import pytest

import dense
from canonblup.solvers.kernels.numbering import Labels
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.pedigree import inbreeding as inbreeding_module
from canonblup.solvers.pedigree import relationship
from canonblup.solvers.pedigree.order import heights, loops, oldest_first
from canonblup.solvers.pedigree.sweep import Sweep
from populations import Population, population


def ordered(seed, animals=150, dams=True):
    random = np.random.default_rng(seed)
    back = random.integers(1, 25, (2, animals))
    sire, dam = np.maximum(np.arange(animals) - back, -1).astype(np.int32)
    dam[random.random(animals) < (0.1 if dams else 1)] = -1
    height = heights(sire, dam)
    order = oldest_first(dam, height)
    row = np.append(np.argsort(order), -1).astype(np.int32)
    return row[sire[order]], row[dam[order]], np.cumsum([0, *np.bincount(height)[::-1]])


def tabular(sire, dam):
    order, a, inbred = dense.relationships(dict(enumerate(zip(sire, dam, strict=True))))
    back = np.argsort(order)
    return a[np.ix_(back, back)], inbred[back]


@pytest.fixture
def threads(monkeypatch):
    """Three threads that share even the smallest generation."""
    monkeypatch.setattr(inbreeding_module, "_SHARED_FROM", 2)
    with Threads(3) as three:
        yield three


@pytest.mark.parametrize("seed", range(5))
def test_inbreeding_and_the_inverse_of_a(seed, threads):
    sire, dam, generations = ordered(seed)
    a, expected = tabular(sire, dam)
    inbred = inbreeding_module.inbreeding(
        relationship.Pedigree.of_parents(sire, dam, generations), threads
    )
    np.testing.assert_allclose(inbred, expected, atol=1e-14)

    precision = 1 / inbreeding_module.mendelian_fractions(sire, dam, inbred, 0)
    pedigree = relationship.Pedigree(sire, dam, precision, generations)
    product = np.empty_like(a)
    relationship.multiply(pedigree, len(a), len(a), a, product)
    np.testing.assert_allclose(product, np.eye(len(a)), atol=1e-11)


def test_the_sweep_is_exact_when_no_animal_has_two_parents():
    sire, dam, generations = ordered(0, dams=False)
    precision = np.where(sire < 0, 1.0, 4 / 3)
    pedigree = relationship.Pedigree(sire, dam, precision, generations)
    right, out = np.random.default_rng(0).normal(size=(2, len(sire), 2))
    Sweep(pedigree, 2, 1, np.tile(np.float32([2, 1, 3]), (len(sire), 1))).solve(right, out)

    one = np.eye(len(sire))
    equations = np.kron(one, [[2, 1], [1, 4]]) + np.kron(
        np.linalg.inv(tabular(sire, dam)[0]), [[1, 0], [0, 0]]
    )
    np.testing.assert_allclose(equations @ out.ravel(), right.ravel(), atol=1e-5)


def test_loops_name_their_members_and_no_other_animal():
    sire = np.array([1, 2, 0, 3, 0, -1, 5], np.int32)
    dam = np.array([5, -1, -1, -1, 3, -1, -1], np.int32)
    assert sorted(loop.tolist() for loop in loops(sire, dam, heights(sire, dam))) == [
        [0, 1, 2],
        [3],
    ]


def test_a_line_selfed_until_it_is_pure():
    pedigree = [{"animal": "s0", "sire": None, "dam": None}]
    pedigree += [{"animal": f"s{k}", "sire": f"s{k - 1}", "dam": f"s{k - 1}"} for k in range(1, 70)]
    records = [{"animal": f"s{k}", "y": float(np.sin(k))} for k in range(70)]
    model = {
        "traits": ["y"],
        "pedigree": {},
        "genetic": {"covariance": 1},
        "residual": {"covariance": 1},
    }
    case = Population(model, pedigree, records)
    assert case.error(case.run().breeding_values) < 1e-3


def test_labels_keep_their_numbers_while_the_table_grows():
    random, labels, known = np.random.default_rng(0), Labels(), {}
    for size in (1, 10, 3000, 500):
        words = [
            str(k).zfill(random.integers(1, 6)).encode() for k in random.integers(900, size=size)
        ]
        offsets, text = np.cumsum([0, *map(len, words)]), np.frombuffer(b"".join(words), np.uint8)
        offsets.flags.writeable = False
        codes = labels.number(text, offsets, np.ones(size, bool))
        assert codes.tolist() == [known.setdefault(word, len(known)) for word in words]


@pytest.mark.parametrize("features", [["selfing"], ["groups"]])
def test_a_rerun_updates_inbreeding_below_every_change(tmp_path, features):
    case, random = population(3, features, animals=80), np.random.default_rng(0)
    case.pedigree.sort(key=lambda row: int(row["animal"][1:]))
    case.records = [record for record in case.records if int(record["animal"][1:]) < 30]
    later, case.pedigree = case.pedigree[60:], case.pedigree[:60]
    case.run(store=tmp_path)
    for step in range(4):
        case.pedigree += later[5 * step : 5 * step + 5]
        case.pedigree[random.integers(20, 50)]["sire"] = f"a{2 * step}"
        gone = case.pedigree.pop(random.integers(31, 50))["animal"]
        for row in case.pedigree + later:
            row |= {role: None for role in ("sire", "dam") if row[role] == gone}
        assert case.error(case.run(store=tmp_path).breeding_values) < 1e-3  # checks F as well
