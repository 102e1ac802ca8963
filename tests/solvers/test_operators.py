"""The parts of a pass and of the iteration, on arrays and against dense matrices."""

import numpy as np
import pytest

from canonblup.solvers.iteration.conjugate import conjugate_gradients
from canonblup.solvers.kernels.stacks import solve_each
from canonblup.solvers.model.canonical import canonical
from canonblup.solvers.model.effects import Block, Design, Model, Slot, Term
from canonblup.solvers.model.priors import FIXED, RANDOM, Genetic
from canonblup.solvers.model.residual import Residual
from canonblup.solvers.passes.chunk import Extent, Local, decode, find_footprint, observations
from canonblup.solvers.passes.directions import Directions
from canonblup.solvers.passes.observations import Observations
from canonblup.solvers.pedigree.relationship import Pedigree, sparse_inverse
from populations import covariance

ANIMALS, RECORDS = 7, 30


def table(random, traits, scaled, penned):
    """Stored columns, sorted by herd. A table that is not `penned` lacks that effect."""
    seen = random.random((RECORDS, traits)) < random.uniform(0.3, 1.1, (RECORDS, 1))
    seen[:12] = seen[np.arange(12) % 3]  # the first herds have few patterns
    seen[:, 0] = True
    columns = {
        "animal": random.permutation(RECORDS) % ANIMALS,
        "herd": np.arange(RECORDS) // 6,
        "pen": random.integers(3, size=RECORDS) if penned else np.full(RECORDS, -1),
        "pattern": seen @ (1 << np.arange(traits)),
        "weight": random.uniform(0.5, 3, RECORDS),
    }
    for j in range(traits):
        columns[f"y{j}"] = np.where(seen[:, j], random.normal(size=RECORDS), np.nan)
        columns[f"s{j}"] = random.uniform(0.5, 2, RECORDS) if scaled else np.ones(RECORDS)
    return columns, seen


@pytest.mark.parametrize("penned", [True, False], ids=["all effects", "fewer effects"])
@pytest.mark.parametrize("scaled", [False, True], ids=["one weight", "weights by trait"])
@pytest.mark.parametrize("traits", [1, 3, 14])
def test_the_records_gradient_and_precision(traits, scaled, penned):
    random, one = np.random.default_rng(traits), np.eye(traits)
    (columns, seen), units = table(random, traits, scaled, penned), np.ones(traits)
    genetic, residual = (np.array(covariance(random, units)) for _ in range(2))
    transform = canonical(genetic, residual)[0]
    slots = Slot("animal"), Slot("herd"), Slot("pen")
    design = Design(np.zeros(traits), slots, 1, True, False, scaled=scaled)
    blocks = tuple(Block("", prior, 0, (), one) for prior in (RANDOM, FIXED, RANDOM))
    terms = tuple(Term(k, k, one, None) for k in range(3))
    model = Model(design, blocks, terms, Residual(residual[None], transform), RECORDS)
    extent = Extent(RECORDS, True, 0)
    footprint = find_footprint(design, columns, extent)
    chunk, values = decode(design, columns, extent, footprint, None), observations(design, columns)
    records = Observations.of(chunk, model)

    precision = np.zeros((RECORDS, traits, RECORDS, traits))
    for i, on in enumerate(seen):
        roots = np.array([columns[f"s{j}"][i] for j in range(traits)]) * columns["weight"][i] ** 0.5
        inverse = np.linalg.inv((residual / np.outer(roots, roots))[np.ix_(on, on)])
        precision[i, :, i][np.ix_(on, on)] = inverse
    precision = precision.reshape(RECORDS * traits, -1)
    herds = np.kron(columns["herd"][:, None] == np.arange(5), one)
    absorbed = np.linalg.pinv(herds.T @ precision @ herds, hermitian=True)
    precision -= precision @ herds @ absorbed @ herds.T @ precision
    codes = [columns["animal"][:, None] == footprint.touched[0], np.zeros((RECORDS, 1))]
    codes.append(columns["pen"][:, None] == footprint.touched[2])
    z = np.kron(np.hstack(codes), np.linalg.inv(transform))

    fitted = Local(*(random.normal(size=(rows, traits)) for rows in chunk.rows))
    fitted.others[0] = 0.0  # the row that stands for no level
    x, real = np.vstack(fitted).ravel(), np.arange(sum(chunk.rows)) != ANIMALS
    found = records.product(fitted), records.gradient(fitted, values @ transform.T)[0]
    for local, y in zip(found, (0.0, values.ravel()), strict=True):
        expected = (z.T @ precision @ (z @ x - y)).reshape(-1, traits)
        np.testing.assert_allclose(np.vstack(local)[real], expected[real], atol=1e-8)

    # Two smooth directions of the animals, and a column for each pen.
    smooth = Local(*(random.normal(size=(rows, 2)).astype(np.float32) for rows in chunk.rows))
    single = np.append(-1, 2 + np.arange(chunk.rows[1] - 1)).astype(np.int32)
    sets, first, number = np.zeros((1, 2), int), np.zeros(3, int), np.array([2, 0, 0])
    directions = Directions(len(single) + 1, sets, first, number, single)
    whole, taken = records.coarse(model, directions, smooth)
    x = np.kron(np.hstack([codes[0] @ smooth.animals, codes[2]]), np.diag(np.diag(residual) ** 0.5))
    np.testing.assert_allclose(whole - taken, x.T @ precision @ x, atol=1e-6)


def test_a_draw_has_its_priors_covariance():
    """Two related metafounders, an animal of both, and one that is selfed."""
    sire, dam = np.array([-1, -1, 0, 2], np.int32), np.array([-1, -1, 1, 2], np.int32)
    between = np.array([[0.0, -0.5], [-0.5, 0.0]])
    pedigree = Pedigree(
        sire, dam, np.array([2.0, 3, 1.5, 4]), np.array([0, 2, 3, 4]), 2, 0, between
    )
    Genetic(pedigree, 4).draw(root := np.eye(4), None)
    np.testing.assert_allclose(root @ root.T @ sparse_inverse(pedigree), np.eye(4), atol=1e-12)


class Dense:
    def __init__(self, matrix, right):
        self.matrix, self.x, self.gradient, self.direction = matrix, 0 * right, -right, 0 * right

    def precondition(self, active):
        self.solved = self.gradient / np.diag(self.matrix)[:, None]
        return np.sum(self.gradient * self.solved, axis=0)

    def multiply(self, active, beta):
        self.direction = self.solved + beta * self.direction
        self.product = self.matrix @ self.direction
        return np.sum(self.direction * self.product, axis=0)

    def advance(self, active, alpha):
        self.x -= alpha * self.direction
        self.gradient -= alpha * self.product


def test_conjugate_gradients_solve_several_right_hand_sides():
    random = np.random.default_rng(0)
    matrix, right = np.array(covariance(random, np.ones(9))), random.normal(size=(9, 3)) * [1, 0, 9]
    problem = Dense(matrix, right)
    steps = list(conjugate_gradients(problem, 3, relative=1e-24))
    exact = np.linalg.solve(matrix, right)
    assert len(steps) <= 12
    np.testing.assert_allclose(problem.x, exact, atol=1e-9)
    np.testing.assert_allclose(sum(step.gain for step in steps), np.sum(exact * right, axis=0))


@pytest.mark.parametrize("rows", [1, 4, 11])
def test_a_stack_of_small_systems(rows):
    matrices, right = np.split(
        np.random.default_rng(0).normal(size=(30, rows, rows + 3)), [rows], 2
    )
    matrices[0] = np.eye(rows)[::-1]
    np.testing.assert_allclose(matrices @ solve_each(matrices, right), right, atol=1e-10)
