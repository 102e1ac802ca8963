"""Holds approximate reliabilities against simulated records, whose true values are known.

The errors of their solutions are too noisy for one animal, but tell the mean reliability of a class
of like animals. This is the last step of the approximate method in docs/reliability.md.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from canonblup.solvers.iteration.block_cg import AT_ONCE, Accuracy, BlockCG
from canonblup.solvers.iteration.coarse import Times
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, Singles
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.passes.trials import simulated

_ERRORS = 200_000  # of animals that are wanted, over all samples
_MOST = 16 * AT_ONCE  # samples
_CLASS = 150  # animals, at least
_CLEAR = 0.015  # a smaller mean correction may be sampling error, and is not made
_FURTHEST = 3.0  # the logarithm of a correction's factor


class Squares(NamedTuple):
    """Means over each half of the samples, as halves x outputs x rows."""

    errors: Singles
    solutions: Singles


def mean_squares(equations: Equations, times: Times, outputs: Floats) -> Squares:
    """`outputs` loads the genetic coordinates."""
    model, solver = equations.model, BlockCG(equations, times)
    rows, genotyped = len(model.pedigree), model.genetic.genotyped
    slopes = np.zeros((len(outputs), rows * (genotyped is not None)), np.float32)
    errors, solutions = np.zeros((2, 2, len(outputs), rows), np.float32)
    if genotyped is None:
        wanted, accuracy = max(2 * _ERRORS // rows, AT_ONCE), Accuracy(1.0 + 1e-4 * rows)
    else:
        wanted, accuracy = max(_ERRORS // int(genotyped.sum()), 2 * AT_ONCE), Accuracy(1.0)
        _common_error(solver, outputs, genotyped, slopes, errors)
    samples = min(wanted, _MOST) // AT_ONCE * AT_ONCE
    for first in range(0, samples, AT_ONCE):
        with equations.scratch(AT_ONCE) as truths, equations.scratch(AT_ONCE) as xs:
            trials = [simulated(equations, truth, (0, k)) for k, truth in enumerate(truths, first)]
            solver.solve(trials, xs, accuracy)
            for k, (x, truth) in enumerate(zip(xs, truths, strict=True)):
                found, true = (
                    outputs @ model.part(equations.whole(of), ANIMALS)[:, : model.inherited].T
                    for of in (x, truth)
                )
                solutions[k % 2] += 2 * found**2 / samples
                found -= true
                if genotyped is not None:
                    found -= slopes * found[:, genotyped].mean(axis=1, keepdims=True)
                errors[k % 2] += 2 * found**2 / samples
    return Squares(errors, solutions)


def simulated_solutions(equations: Equations, times: Times, outputs: Floats) -> Iterator[Floats]:
    """Outputs x rows, for each of a few sets of records that are drawn under the model."""
    model, solver = equations.model, BlockCG(equations, times)
    with equations.scratch(AT_ONCE) as truths, equations.scratch(AT_ONCE) as xs:
        trials = [simulated(equations, truth, (0, k)) for k, truth in enumerate(truths)]
        solver.solve(trials, xs, Accuracy(1e-4 * len(model.pedigree)))
        for x in xs:
            yield outputs @ model.part(equations.whole(x), ANIMALS).T


def _common_error(
    solver: BlockCG, outputs: Floats, genotyped: Flags, slopes: Singles, explained: Singles
) -> None:
    """Fills in each animal's regression on the mean error of the genotyped ones, and the variance
    that this explains. A sample holds only one draw of that error, so it is solved for."""
    model = solver.equations.model
    for k, output in enumerate(outputs):
        if output.any():
            mean = np.zeros(model.size)
            model.part(mean, ANIMALS)[genotyped, : model.inherited] = output / genotyped.sum()
            solved = solver.inverse_times(mean, Accuracy(0.0, 1e-6))
            covariance = model.part(solved, ANIMALS)[:, : model.inherited] @ output
            slopes[k] = covariance / covariance[genotyped].mean()
            explained[:, k] = slopes[k] * covariance


def correct(kinds: Ints, prior: Floats, squares: Squares, errors: Singles) -> Floats:
    """Changes the `errors` of the rows that have one of the `kinds`, which is -1 for the others.
    `prior` is their variance without records. Returns each output's mean change in reliability.

    Each half of the samples proposes a change, and as much of their mean is made as they agree on.
    """
    changes = np.zeros(len(errors))
    for k, variances in enumerate(errors):
        before = np.clip(1.0 - variances / prior, 0.0, 1.0)
        if not len(
            rows := np.flatnonzero((kinds >= 0) & (squares.errors[0, k] > 0) & (before > 1e-4))
        ):
            continue
        one, other = (
            _proposed(before[rows], kinds[rows], of_errors[k, rows], of_solutions[k, rows])
            for of_errors, of_solutions in zip(*squares, strict=True)
        )
        change = (one + other) / 2
        change *= max(float(one @ other), 0.0) / max(float(change @ change), 1e-30)
        if np.abs(change).mean() > _CLEAR:
            variances[rows] = (1.0 - before[rows] - change) * prior[rows]
            changes[k] = np.abs(change).sum() / len(prior)
    return changes


def _proposed(before: Floats, kinds: Ints, errors: Singles, solutions: Singles) -> Floats:
    """Each kind is classed by its reliability r. A class's odds r / (1 - r) are multiplied by the
    factor that gives it the samples' reliability, which is the solutions' share of the solutions'
    and errors' squares. Factors are interpolated between the classes."""
    after = np.empty(len(before))
    for rows in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
        classes = split(rows, before, 4)
        logs = [_log_factor(before[at], errors[at].sum(), solutions[at].sum()) for at in classes]
        centres = [before[at].mean() for at in classes]
        after[rows] = _scaled(before[rows], np.interp(before[rows], centres, logs))
    return after - before


def _log_factor(reliabilities: Floats, errors: float, solutions: float) -> float:
    found, some = solutions / (solutions + errors), reliabilities[:: len(reliabilities) // 4096 + 1]
    return root(lambda log: found - _scaled(some, log).mean(), -_FURTHEST, _FURTHEST)


def _scaled(reliabilities: Floats, log: Floats | float) -> Floats:
    odds: Floats = reliabilities * np.exp(log)
    return odds / (odds + 1.0 - reliabilities)


def split(rows: Ints, by: Floats | Singles, most: int) -> list[Ints]:
    """Into classes of equal size, in the order of `by`."""
    ordered = rows[np.argsort(by[rows], kind="stable")]
    return np.array_split(ordered, int(np.clip(len(rows) // _CLASS, 1, most)))


def root(falling: Callable[[float], float], low: float, high: float) -> float:
    """By bisection; the nearer end if there is none between them."""
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return low
