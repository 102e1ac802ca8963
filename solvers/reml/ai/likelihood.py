"""The restricted log-likelihood, its gradient and the average information, from sparse equations.

A random effect with covariance G = L L' is fitted as L v, with a unit prior on v, so the equations
stay well conditioned as G nears a singular matrix. Then

    -2 log L = log|R| + log|C| + log|A| terms + e' inv(R) e + v' inv(A) v.

The average information (Gilmour, Thompson & Cullis 1995) is F' P F / 2, where F has the column
dV P y for each parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.canonical import root
from canonblup.solvers.model.residual import unscaled
from canonblup.solvers.reml.fit import pack
from canonblup.solvers.reml.space import Space
from canonblup.solvers.sparse.equations import SparseEquations

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Point:
    matrices: list[Floats]  # of the random blocks in turn, then of the residual classes
    log_likelihood: float
    roots: dict[int, Floats]  # L, by block
    loadings: list[Floats]  # by term
    solution: Floats
    residuals: Floats  # records x traits


@dataclass(frozen=True)
class Slope:
    gradients: list[Floats]  # for each matrix G, the D with d log L = tr(D dG)
    information: Floats  # between the parameters
    rounding: Floats | float = 1e-9  # the relative error of each of its diagonal elements

    @property
    def gradient(self) -> Floats:
        return pack(2 * d - np.diag(np.diag(d)) for d in self.gradients)

    def within(self, space: Space) -> "Slope":
        """With nothing for the held elements."""
        gradients = [d * ~held for d, held in zip(self.gradients, space.held, strict=True)]
        return Slope(gradients, self.information * np.outer(space.free, space.free), self.rounding)


class Likelihood:
    """The terms' loadings take the rows of their block's covariance matrix to the traits.
    `constant` is added to the log-likelihood, and holds the determinants of the priors."""

    def __init__(
        self, equations: SparseEquations, random: Sequence[int], classes: int, constant: float
    ) -> None:
        self.equations, self._random = equations, random
        records = equations.records
        self._kind, seen = records.kinds
        self._counts = np.bincount(self._kind)
        self._constant = constant + np.log(records.weight) @ seen.sum(axis=1)[self._kind] / 2
        self._at = [equations.at(block) for block in range(len(equations.blocks))]
        self._factorised: Point | None = None
        self._in_class = [records.class_of_kind[self._kind] == k for k in range(classes)]
        self.sizes = [*(equations.blocks[b].width for b in random), *[seen.shape[1]] * classes]
        self.levels = [equations.blocks[b].count for b in random]
        self.levels += [int(flags.sum()) for flags in self._in_class]

    @property
    def nbytes(self) -> int:
        parameters = sum(n * (n + 1) // 2 for n in self.sizes)
        columns = 2 * self.equations.records.values.size + 3 * self.equations.size
        return self.equations.nbytes + 8 * columns * (parameters + self.sizes[-1] + 2)

    def at(self, matrices: list[Floats]) -> Point:
        """Raises `LinAlgError` where rounding leaves no likelihood."""
        equations, records = self.equations, self.equations.records
        roots = {}
        for block, matrix in zip(self._random, matrices, strict=False):
            loading = root(matrix)
            roots[block] = np.pad(loading, [(0, 0), (0, len(matrix) - loading.shape[1])])
        loadings = [
            term.loading @ roots[term.block] if term.block in roots else term.loading
            for term in equations.terms
        ]
        self._factorised = None
        residual = np.array(matrices[len(self._random) :])
        total = equations.factorise(residual, loadings)
        precisions, log_determinants = records.precisions(residual)
        right = self._right_sides(loadings, self._weighted(precisions, records.values[..., None]))
        solution = equations.solve(right)[:, 0]
        residuals = records.values.copy()
        for term, loading in zip(equations.terms, loadings, strict=True):
            residuals -= term.matrix @ solution[self._at[term.block]] @ loading.T
        total += float(self._counts @ log_determinants)
        total += np.sum(residuals * self._weighted(precisions, residuals[..., None])[..., 0])
        total += sum(np.trace(self._squares(block, solution)) for block in roots)
        value = float(self._constant - total / 2)
        self._factorised = Point(matrices, value, roots, loadings, solution, residuals)
        return self._factorised

    def unexplained(self, point: Point, columns: Floats) -> tuple[Floats, Floats]:
        """Straight after `at`: the residuals of records x traits x columns that stand in for the
        records' values, and inv(R) times those."""
        assert point is self._factorised
        equations = self.equations
        precisions = equations.records.precisions(np.array(point.matrices[len(self._random) :]))[0]
        solved = equations.solve(
            self._right_sides(point.loadings, self._weighted(precisions, columns))
        )
        left = columns.copy()
        for term, loading in zip(equations.terms, point.loadings, strict=True):
            by_level = loading @ solved[self._at[term.block]]
            left -= (term.matrix @ by_level.reshape(-1, left[0].size)).reshape(left.shape)
        return left, self._weighted(precisions, left)

    def slope(self, point: Point) -> Slope:
        """At a point where every matrix is positive definite, but for rows of zeros."""
        equations, records = self.equations, self.equations.records
        if point is not self._factorised:
            self.at(point.matrices)
        precisions = records.precisions(np.array(point.matrices[len(self._random) :]))[0]
        scaled = (precisions[self._kind] @ point.residuals[..., None])[..., 0]
        scaled /= 1.0 if records.scales is None else records.scales
        inverse_roots = {b: np.linalg.pinv(r).astype(float) for b, r in point.roots.items()}
        information, rounding = self._information(point, precisions, scaled, inverse_roots)

        self._factorised = None
        equations.invert()
        fitted, errors = equations.traces(point.loadings)
        gradients = []
        for block, inverse in inverse_roots.items():
            excess = self._squares(block, point.solution) + errors.get(block, 0.0)
            excess -= equations.blocks[block].count * np.eye(len(excess))
            gradients.append(inverse.T @ excess @ inverse / 2)
        expected = self._counts[:, None, None] * precisions - precisions @ fitted @ precisions
        expected = expected if records.scales is None else unscaled(expected, records.scales)
        for k, flags in enumerate(self._in_class):
            found = (flags * records.weight * scaled.T) @ scaled
            gradients.append((found - expected[records.class_of_kind == k].sum(axis=0)) / 2)
        return Slope([(d + d.T) / 2 for d in gradients], information, rounding)

    def _information(
        self, point: Point, precisions: Floats, scaled: Floats, inverse_roots: dict[int, Floats]
    ) -> tuple[Floats, Floats]:
        count, traits = scaled.shape
        sources: list[list[tuple[Floats, Floats]]] = [[] for _ in self.sizes]
        for term in self.equations.terms:
            if term.block in inverse_roots:
                values = point.solution[self._at[term.block]] @ inverse_roots[term.block]
                sources[self._random.index(term.block)].append((term.matrix @ values, term.loading))
        for of_class, flags in zip(sources[len(self._random) :], self._in_class, strict=True):
            of_class.append((scaled * flags[:, None], np.eye(traits)))

        parameters = [
            (of_matrix, a, b)
            for of_matrix, size in zip(sources, self.sizes, strict=True)
            for a, b in zip(*np.tril_indices(size), strict=True)
        ]
        variates = np.zeros((count, traits, len(parameters)))
        for k, (of_matrix, a, b) in enumerate(parameters):
            for values, loading in of_matrix:
                for row, column in {(a, b), (b, a)}:
                    for trait in np.flatnonzero(loading[:, row]):
                        variates[:, trait, k] += loading[trait, row] * values[:, column]
        if (scales := self.equations.records.scales) is not None:
            of_residual = len(self._in_class) * traits * (traits + 1) // 2
            variates[:, :, -of_residual:] /= scales[:, :, None]
        weighted = self._weighted(precisions, variates)
        absorbed = self.equations.whiten(self._right_sides(point.loadings, weighted))
        flat = count * traits, len(parameters)
        gross = variates.reshape(flat).T @ weighted.reshape(flat)
        twice = gross - absorbed.T @ absorbed
        rounding = _ROUNDING * np.diag(gross) / np.maximum(np.abs(np.diag(twice)), 1e-100)
        return (twice + twice.T) / 4, rounding

    def _weighted(self, precisions: Floats, columns: Floats) -> Floats:
        """inv(R) times records x traits x columns."""
        weight = self.equations.records.weight[:, None, None]
        return (weight * precisions[self._kind]) @ columns

    def _right_sides(self, loadings: list[Floats], weighted: Floats) -> Floats:
        right = np.zeros((self.equations.size, weighted.shape[2]))
        for term, loading in zip(self.equations.terms, loadings, strict=True):
            sums = term.matrix.T @ weighted.reshape(len(weighted), -1)
            right[self._at[term.block]] += loading.T @ sums.reshape(-1, *weighted.shape[1:])
        return right

    def _squares(self, block: int, solution: Floats) -> Floats:
        values = solution[self._at[block]]
        squares: Floats = values.T @ (self.equations.blocks[block].precision @ values)
        return squares
