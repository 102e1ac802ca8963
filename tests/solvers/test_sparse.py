"""The sparse factor, its solves and its selected inverse, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from canonblup.io.model.reading import load_model
from canonblup.job.job import open_job
from canonblup.job.options import Options
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.sparse.assembly import indicators
from canonblup.solvers.sparse.equations import SparseEquations
from canonblup.solvers.sparse.ordering import fill_reducing
from canonblup.solvers.sparse.terms import Incidence, Levels, Records
from canonblup.stages.prepare.covariances import covariances
from canonblup.stages.prepare.sparse_terms import read_terms
from canonblup.stages.prepare.stages import prepare
from populations import population


@pytest.mark.parametrize("shape", ["tree", "grid", "families", "star"])
def test_the_order_fills_no_more_than_superlus_minimum_degree(shape):
    random, n = np.random.default_rng(0), 900
    node = np.arange(n)
    older = {
        "tree": [random.integers(np.maximum(node, 1))],
        "grid": [node - 30, np.where(node % 30, node - 1, -1)],
        "families": [random.integers(np.maximum(node // k, 1)) for k in (1, 2, 20)],
        "star": [0 * node],
    }[shape]
    links = sum(indicators(parent, n) for parent in older)
    matrix = (links + links.T + 4 * n * sparse.eye_array(n)).tocsr()
    order = fill_reducing(matrix)
    assert sorted(order) == list(range(n))
    ours = splu(matrix[order][:, order].tocsc(), "NATURAL", 0).L.count_nonzero()
    assert ours <= 1.05 * splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0).L.count_nonzero()


def crossed(seed, levels, count):
    """Two confounded fixed factors and two random ones, on three traits with gaps."""
    random = np.random.default_rng(seed)
    records = Records(
        random.integers(1, 8, count), random.uniform(0.5, 2, count), np.zeros((count, 3))
    )
    blocks = [Levels(4, 3), Levels(3, 2)]
    blocks += [Levels(levels, width, sparse.eye_array(levels)) for width in (3, 1)]
    loadings = [np.eye(3), np.eye(3)[:, :2], random.normal(size=(3, 3)), random.normal(size=(3, 1))]
    terms = [
        Incidence(
            b, indicators(random.integers(blocks[b].count, size=count), blocks[b].count), loading
        )
        for b, loading in enumerate(loadings)
    ]
    return SparseEquations(records, blocks, terms)


@pytest.mark.parametrize(("levels", "count"), [(1, 40), (30, 60), (150, 1500)])
def test_factor_solves_and_inverse_equal_dense_algebra(levels, count):
    equations, residual = crossed(levels, levels, count), np.eye(3) + 0.3
    design, matrix = np.zeros((count, 3, equations.size)), np.zeros((equations.size,) * 2)
    for term in equations.terms:
        at = equations.at(term.block)
        design[:, :, at] += np.einsum("il,ta->itla", term.matrix.toarray(), term.loading)
        matrix[at, at] = equations.blocks[term.block].precision is not None
    for pattern in range(1, 8):
        seen, rows = [j for j in range(3) if pattern >> j & 1], equations.records.pattern == pattern
        white = np.linalg.inv(np.linalg.cholesky(residual[np.ix_(seen, seen)]))
        scaled = np.sqrt(equations.records.weight[rows, None, None]) * white @ design[rows][:, seen]
        matrix += scaled.reshape(-1, equations.size).T @ scaled.reshape(-1, equations.size)

    log_determinant = equations.factorise(residual)
    kept = np.ix_(~equations.dropped, ~equations.dropped)
    assert equations.dropped.sum() == 2
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix[kept])[1], abs=1e-8)
    assert equations.factorise(residual) == log_determinant
    inverse = np.zeros_like(matrix)
    inverse[kept] = np.linalg.inv(matrix[kept])
    np.testing.assert_allclose(equations.solve(np.eye(equations.size)), inverse, atol=1e-10)
    equations.invert()
    for block in range(4):
        at = equations.at(block)
        expected = inverse[at[:, :, None], at[:, None, :]]
        np.testing.assert_allclose(equations.inverse_blocks(block), expected, atol=1e-10)


def test_a_covariance_is_added_to_each_weighted_residual():
    random, residual = np.random.default_rng(0), np.eye(3) + 0.3
    roots, scales = random.normal(size=(20, 3, 2)), random.uniform(0.5, 2, (20, 3))
    added = roots @ roots.transpose(0, 2, 1)
    records = replace(crossed(0, 1, 20).records, scales=scales, added=added)
    precisions = records.precisions(residual)[0][records.kinds[0]]
    for i, (pattern, weight) in enumerate(zip(records.pattern, records.weight, strict=True)):
        seen = np.ix_(*[[j for j in range(3) if pattern >> j & 1]] * 2)
        covariance = residual / (weight * np.outer(scales[i], scales[i])) + added[i]
        np.testing.assert_allclose(weight * precisions[i][seen], np.linalg.inv(covariance[seen]))


@pytest.mark.parametrize(
    "features",
    [
        ["gaps", "confounded", "covariates", "trait_effects", "weights", "lacking"],
        ["gaps", "maternal", "permanent", "repeated", "random", "selfing", "groups"],
        ["singular", "maternal", "permanent", "random"],
    ],
)
def test_inverse_holds_the_prediction_error_variances(features):
    people = population(1, features, animals=60)
    model, reference = load_model(people.model, **people.frames()), people.dense()
    with open_job(model, Options(), None, None) as job:
        data = prepare(job)
        system, parts = read_terms(job, data, covariances(model, job.options))
    equations = SparseEquations(*parts)
    equations.factorise(system.model.residual.covariance)
    equations.invert()
    loading = system.model.blocks[ANIMALS].loading[
        : len(reference.outputs), : system.model.inherited
    ]
    blocks = equations.inverse_blocks(ANIMALS)[system.pedigree.groups :]
    found = np.einsum("ta,iab,tb->it", loading, blocks, loading)

    explained = reference.genetic @ reference.z.T
    errors = np.diag(reference.genetic) - np.diag(explained @ reference.projection() @ explained.T)
    np.testing.assert_allclose(
        np.sort(found, 0), np.sort(errors.reshape(found.shape), 0), rtol=1e-8
    )
