"""The two reductions, against the figures of Thompson & Meyer (1990) and direct solves."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import canonblup
from canonblup.commands.estimation.tridiagonal_design import ReducedDesign
from canonblup.io.model.reading import load_model
from canonblup.job.job import open_job
from canonblup.job.options import Options
from canonblup.solvers.reml.tridiagonal.absorption import Absorbed
from canonblup.solvers.reml.tridiagonal.likelihood import Likelihood, stable_scalars
from canonblup.solvers.reml.tridiagonal.signed import Tridiagonal, tridiagonalise
from canonblup.solvers.reml.tridiagonal.single import em_round, paper_round, profile_search
from canonblup.stages.prepare.stages import prepare
from populations import Population, in_order, population


def family(parents, y, levels=None):
    """Animals 1, 2, ... with a record each, or none for a y of None."""
    pedigree = [
        {"animal": str(i), "sire": str(s) if s else None, "dam": str(d) if d else None}
        for i, (s, d) in enumerate(parents, 1)
    ]
    records = [
        {"animal": str(i + 1), "level": levels[i] if levels else 1, "y": float(value)}
        for i, value in enumerate(y)
        if value is not None
    ]
    model = {"traits": ["y"], "pedigree": {}, "records": {}, "fixed": {"level": {}}}
    model |= {"genetic": {"covariance": 1.0}, "residual": {"covariance": 2.25}}
    return Population(model, pedigree, records)


FIVE = family([(0, 0), (1, 0), (1, 0), (2, 0), (2, 0)], [10, 12, 9, 14, 11], [1, 1, 1, 2, 2])
TWELVE = family(
    [(0, 0)] * 3 + [(1, 2)] * 3 + [(1, 3)] * 3 + [(4, 3)] * 3,
    [13, 15, 10, 14, 8, 11, 7, 10, 7, 14, 15, 7],
)


def absorb(case, **options):
    model = load_model(case.model, **case.frames())
    with open_job(model, Options(**options), None, None) as job:
        return ReducedDesign(model, prepare(job)).accumulate()[0].absorb()


def signed_problem(k, signs, h, yy):
    positive = int(np.sum(signs > 0))
    return Absorbed(
        k,
        h[:, None],
        np.array([[yy]]),
        np.diag(k),
        np.eye(positive),
        signs[positive:],
        {},
        1,
        99,
        0,
    )


def directly(absorbed, ratio):
    """ss, u, tt and ld from a dense solve of the indefinite equations."""
    covariance = block_diag(absorbed.relationships, np.diag(absorbed.excess))
    precision = np.linalg.inv(covariance)
    matrix, h = absorbed.k + ratio * precision, absorbed.h[:, 0]
    x = np.linalg.solve(matrix, h)
    tt = len(h) - ratio * np.trace(np.linalg.solve(matrix, precision))
    ld = np.linalg.slogdet(matrix @ covariance / ratio)[1]
    return absorbed.yy.item() - x @ h, x @ precision @ x, tt, ld


def dense_deviance(case):
    d = case.dense()
    inverse = np.linalg.inv(d.v)
    log_dets = np.linalg.slogdet(d.v)[1] + np.linalg.slogdet(d.x.T @ inverse @ d.x)[1]
    return log_dets + d.y @ d.projection() @ d.y


def test_five_animals_give_the_papers_complex_equations():
    absorbed = absorb(FIVE)
    phase = np.concatenate([np.ones(2), np.sqrt(absorbed.excess.astype(complex))])
    penalty = 3 * block_diag(np.linalg.inv(absorbed.relationships), np.eye(2))
    expected = [
        [4.5, -2.5, 0.433013j, -0.433013j],
        [-2.5, 4.666667, -0.288675j, 0.577350j],
        [0.433013j, -0.288675j, 2.5, 0.25],
        [-0.433013j, 0.577350j, 0.25, 2.5],
    ]
    matrix, right = absorbed.k * np.outer(phase, phase) + penalty, phase * absorbed.h[:, 0]
    assert absorbed.c2 == 0.75
    assert_allclose(matrix, expected, atol=1e-6)
    y1, y2, y3 = 10, 12, 9
    first, second = (2 * y1 - y2 - y3) / 3, (2 * y2 - y1 - y3) / 3
    assert_allclose(right, [(y1 - y2) / 2, second, 0.866025j * first, 0.866025j * second], 1e-6)
    assert_allclose(np.linalg.solve(matrix, right)[:2], [-0.0625, 0.390625], atol=1e-6)


def test_five_animals_solutions():
    result = FIVE.run(reduced=True, tolerance=1e-12)
    values = in_order(result.breeding_values, list("12345"))["y"]
    assert_allclose(values, [-0.0625, 0.390625, -0.359375, 0.570313, -0.179688], atol=1e-6)
    assert_allclose(result.effects.sort("level")["estimate"], [10.34375, 12.304688], atol=1e-6)


@pytest.mark.parametrize("signed", [True, False])
def test_scalars_of_five_and_twelve_animals(signed):
    five, twelve = (Likelihood(absorb(case), signed) for case in (FIVE, TWELVE))
    assert (twelve.signed is not None) == signed
    assert_allclose(five.scalars(3), [9.1875, -0.0078125, -0.125, -0.117783], atol=1e-6)
    assert five.deviance(1, 2.25) == pytest.approx(8.032313, abs=1e-6)
    assert_allclose(twelve.scalars(2), [103.800900, 1.685413, 0.336332, 0.583332], atol=1e-6)


@pytest.mark.parametrize("search", ["profile", "paper", "em"])
def test_estimates_of_twelve_animals(search):
    result = canonblup.reml(TWELVE.model, **TWELVE.frames(), method="tridiagonal", search=search)
    components = result.summary["components"]
    assert components["genetic"]["covariance"][0][0] == pytest.approx(4.93611, abs=1e-4)
    assert components["residual"]["covariance"][0][0] == pytest.approx(6.95459, abs=1e-4)
    assert -2 * result.summary["log_likelihood"] == pytest.approx(38.75812, abs=1e-4)


@pytest.mark.parametrize("update", [paper_round, em_round])
def test_the_estimate_is_a_fixed_point(update):
    likelihood = Likelihood(absorb(TWELVE))
    best = profile_search(likelihood)[-1]
    genetic, residual = best.genetic.item(), best.residual.item()
    scalars = likelihood.scalars(0.5 + residual / genetic)
    assert_allclose(update(scalars, genetic, residual, 0.5, 11), [genetic, residual], rtol=1e-6)


def eight_by_eight():
    b = np.full((4, 4), -0.75) + np.kron(np.eye(2), [[3.75, -0.75], [-0.75, 3.75]])
    c, d = 2 * np.eye(4) - 0.5, 1.5 * np.eye(4) - 0.3
    h = np.array([10.0, 5, 10, -5, 2, -1, 2, 1])
    return np.block([[b, c], [c, d]]), np.repeat([1.0, -1.0], 4), h


def test_the_papers_table():
    reduced = tridiagonalise(*eight_by_eight())
    solution = reduced.solve(2)
    assert (reduced.order + 1).tolist() == [1, 2, 5, 3, 6, 4, 7, 8]
    columns = reduced.signs, reduced.diagonal, reduced.off_diagonal, reduced.right
    columns += solution.pivots, solution.x, solution.traces
    expected = [
        [1, 3.0000, 0.6124, 10.0000, 5.0000, 3.1247, 0.2000],
        [1, 9.5000, 8.7106, -21.6372, 11.4250, -9.1829, 0.0888],
        [-1, 8.3081, 0.3864, -22.0279, -0.3331, 9.4198, 1.2310],
        [1, 0.7969, 0.2230, -7.0108, 3.2451, -3.7792, 0.1381],
        [-1, 0.4888, 0, -0.2994, -1.5265, -0.3595, 0.6537],
    ]
    assert_allclose(np.transpose([column[:5] for column in columns]), expected, atol=1e-4)
    # Each element beside the diagonal is the root of a step's |sigma|.
    assert_allclose((reduced.signs[1:] * reduced.off_diagonal**2)[:2], [0.375, -75.875], atol=1e-6)


def test_the_papers_first_step():
    k, signs, h = eight_by_eight()
    reduced = tridiagonalise(k, signs, h)
    e = k[1:, 0] - reduced.off_diagonal[0] * np.eye(7)[0]
    w, half = signs[1:] * e, e @ (signs[1:] * e) / 2
    gamma = w @ k[1:, 1:] @ w / (2 * half**2)
    assert_allclose([half, gamma], [1.293559, 2.269855], atol=1e-6)
    z = k[1:, 1:] @ w / half - gamma * e
    assert reduced.diagonal[1] == pytest.approx(k[1, 1] - 2 * e[0] * z[0])


def test_invariants_of_the_papers_example():
    reduced = tridiagonalise(*eight_by_eight())
    solution = reduced.solve(2)
    found = [solution.explained, reduced.signs @ solution.x**2, solution.traces.sum()]
    found.append(np.log(np.abs(solution.pivots)).sum())
    assert_allclose(found, [58.137775, 13.730397, 3.865424, 7.057581], atol=1e-6)
    matrix = (
        np.diag(reduced.diagonal)
        + np.diag(reduced.off_diagonal, 1)
        + np.diag(reduced.off_diagonal, -1)
    )
    values = np.sort_complex(np.linalg.eigvals(reduced.signs[:, None] * matrix))
    assert_allclose(values, [-0.7361, -0.7361, -0.3, -0.2808, 0, 1.7808, 3.7361, 3.7361], atol=1e-4)


def test_recurrences_on_the_papers_rounded_rows():
    solution = Tridiagonal(
        np.array([1.0, 1, -1, 1, -1, 1, -1, -1]),
        np.array([3, 9.5, 8.3081, 0.7969, 0.4888, 3.7419, 0.5228, 0.5198]),
        np.array([0.6124, 8.7106, 0.3864, 0.2230, 0, 0.1542, -0.2179]),
        np.array([10, -21.6372, -22.0279, -7.0108, -0.2994, -11.1577, 0.7219, -3.9968]),
        np.arange(8),
    ).solve(2)
    assert_allclose([solution.explained, solution.traces.sum()], [58.1416, 3.8660], atol=2e-4)


@pytest.mark.parametrize("seed", range(6))
def test_both_reductions_match_a_direct_solve(seed):
    absorbed = absorb(population(seed, ["selfing"], traits=1, animals=40 + 10 * seed))
    assert np.any(absorbed.excess < 0)
    likelihood = Likelihood(absorbed)
    for ratio in absorbed.c2 + np.array([0.05, 1, 20]):
        expected = directly(absorbed, ratio)
        assert_allclose(stable_scalars(likelihood.spectrum, ratio), expected, rtol=1e-10)
        assert_allclose(likelihood.scalars(ratio), expected, rtol=1e-8)


@pytest.mark.parametrize("rho", [0, 1e-8, 1e-6])
def test_a_breakdown_hands_over_to_the_stable_reduction(rho):
    k = np.array([[3, 1 + rho, 1], [1 + rho, 2, 0.2], [1, 0.2, 0.8]])
    absorbed = signed_problem(k, np.array([1.0, 1, -1]), np.array([1.0, 2, -1]), 50)
    likelihood = Likelihood(absorbed)
    assert likelihood.signed is None
    assert_allclose(likelihood.scalars(2), directly(absorbed, 2), rtol=1e-12)


def test_a_zero_pivot_hands_over_to_the_stable_reduction():
    k, signs, h = eight_by_eight()
    absorbed = signed_problem(k, signs, k @ h, 1e4)
    likelihood = Likelihood(absorbed)
    (a1, a2, a3), (b1, b2) = likelihood.signed.diagonal[:3], likelihood.signed.off_diagonal[:2]
    x = np.polynomial.Polynomial([0, 1])
    minor = (a3 - x) * ((a1 + x) * (a2 + x) - b1**2) - b2**2 * (a1 + x)
    ratio = minor.roots().real.max()
    assert not likelihood.signed.solve(ratio).steady
    assert_allclose(likelihood.scalars(ratio), directly(absorbed, ratio), rtol=1e-10)


Y = [3, 9, 4, 7, 1, 8, 2, 6, 6, 5, 0, 4]


@pytest.mark.parametrize(
    "case",
    [
        family([(0, 0)] * 2 + [(1, 2)] * 4, Y[:6]),
        family([(0, 0)] * 4 + [(1, 2)] * 4 + [(3, 4)] * 4, Y, [1, 1, 2, 2] + [1] * 4 + [2] * 4),
        family([(0, 0)] * 3 + [(1, 2)] * 4 + [(1, 3)] * 5, [None, None, *Y[2:]]),
        family([(0, 0)] * 3 + [(1, 2)] * 4 + [(1, 0)] * 2 + [(0, 3)] * 2 + [(0, 0)], Y),
        family([(0, 0), (0, 0), (1, 2), (1, 3), (4, 4)] + [(4, 5)] * 3 + [(1, 2)] * 4, Y),
        family([(0, 0)] * 6 + [(1, k) for k in range(2, 7)] + [(1, 2)], [None] * 6 + Y[:6]),
    ],
    ids=["couple", "level per family", "unrecorded", "dummy parents", "inbred", "lone dams"],
)
def test_degenerate_designs_and_extensions_match_the_dense_likelihood(case):
    assert Likelihood(absorb(case)).deviance(1, 2.25) == pytest.approx(dense_deviance(case), 1e-11)


def test_parents_without_records_have_no_imaginary_effect():
    absorbed = absorb(family([(0, 0)] * 3 + [(1, 2)] * 4 + [(1, 3)] * 5, [None, None, *Y[2:]]))
    assert absorbed.k.shape == (4, 4)
    assert absorbed.excess.tolist() == [-0.5]


@pytest.mark.parametrize("chunk_rows", [16, 1000])
def test_many_records_of_another_fraction_add_few_effects(chunk_rows):
    """Offspring of an inbred sire, and offspring of one known parent, are each pooled."""
    parents = [(0, 0), (0, 0), (1, 2), (1, 3)] + [(1, 2), (3, 2), (4, 2), (4, 0), (3, 0)] * 30
    y = np.random.default_rng(0).normal(size=len(parents))
    case = family(parents, y, [i % 3 for i in range(len(y))])
    absorbed = absorb(case, chunk_rows=chunk_rows)
    assert len(absorbed.k) < 25
    for signed in (True, False):
        deviance = Likelihood(absorbed, signed).deviance(1, 2.25)
        assert deviance == pytest.approx(dense_deviance(case), 1e-11)


def test_the_matrix_follows_the_parents_not_the_records():
    random, count = np.random.default_rng(1), 900
    animals = [f"o{i}" for i in range(count)]
    sires, dams = ([f"{sex}{k}" for k in random.integers(10, size=count)] for sex in "sd")
    pedigree = pl.DataFrame({"animal": animals, "sire": sires, "dam": dams})
    records = pl.DataFrame({"animal": animals, "level": 1, "y": random.normal(size=count)})
    case = Population(FIVE.model, pedigree.to_dicts(), records.to_dicts())
    assert absorb(case, chunk_rows=100).k.shape == (20, 20)
