"""Takes average-information steps on a gradient whose traces come from simulated records.

A sample keeps its random numbers throughout, so the gradient is a smooth function and the steps
converge to its root. Few samples serve far from the root. Near it more are added, until the error
that they leave is small beside the standard error. Matrices are scaled as `Space` needs them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from canonblup.solvers.iteration.block_cg import Accuracy
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.reml.ai.information import regular
from canonblup.solvers.reml.ai.likelihood import Slope
from canonblup.solvers.reml.ai.search import (
    SECANTS,
    best_step,
    collapsing,
    corrected,
    expected_gain,
    room_to_shrink,
)
from canonblup.solvers.reml.fit import pack, unpack
from canonblup.solvers.reml.monte_carlo.scores import Scores
from canonblup.solvers.reml.space import Space

FIRST_SAMPLES, _ENOUGH_SAMPLES, _MORE_SAMPLES, _MOST_SAMPLES = 4, 64, 32, 512
SMALL = 0.17  # the sampling error that is accepted, as a share of the standard error
_CONVERGED = 2e-3  # the gain still expected; the last step is then within 0.06 standard errors
_ACCURACY = 0.1  # of a solve near the root, whose error is then lost in that of the samples
_STALE = 0.03  # a relative change of the matrices after which the information is found again


@dataclass
class State:
    """All that a search needs to go on."""

    matrices: list[Floats]
    samples: int = FIRST_SAMPLES
    gains: list[float] = field(default_factory=list)  # expected from each step so far
    counts: list[int] = field(default_factory=list)  # of samples, likewise


@dataclass(frozen=True)
class Root:
    matrices: list[Floats]
    slope: Slope
    spread: Floats  # the sampling covariance of the gradient
    converged: bool


class Search:
    def __init__(
        self,
        scores: Scores,
        space: Space,
        units: list[Floats],
        attempt: Callable[[Callable[[], tuple[Slope, Floats]]], tuple[Slope, Floats]],
    ) -> None:
        """`attempt` does a piece of work, and repeats it if a worker is lost."""
        self._scores, self._space, self._units, self._attempt = scores, space, units, attempt
        self._known: tuple[list[Floats], Floats, float] | None = None  # information: where, error
        self._relative, self._weakest = 1e-5, 1.0

    def run(self, state: State, most_rounds: int, report: Callable[[State], None]) -> Root:
        space, visited = self._space, list[tuple[Floats, Floats]]()
        while True:
            slope, spread = self._attempt(lambda: self._slope(state))
            parameters, gradient, curvature = pack(state.matrices), slope.gradient, regular(slope)
            if collapsing(space, state.matrices, slope) or len(state.gains) >= most_rounds:
                return Root(state.matrices, slope, spread, False)
            room = room_to_shrink(space, state.matrices, early=state.samples < _ENOUGH_SAMPLES)
            step = best_step(space, gradient, curvature, room)
            gain = expected_gain(gradient, curvature, step)
            if visited and (back := _overshoot(*visited[-1], parameters, gradient)) is not None:
                step = back
            elif gain < 1 and visited:
                recent = [*visited[-SECANTS:], (parameters, gradient)]
                step = best_step(space, gradient, corrected(curvature, recent), room)
            visited = [*visited * (gain < 1), (parameters, gradient)]
            state.matrices = unpack(parameters + _trusted(space, state.matrices, step), space.sizes)
            state.gains.append(gain)
            state.counts.append(state.samples)

            # More samples move the root by about half a unit of gain for each parameter and sample.
            if state.samples < _ENOUGH_SAMPLES:
                if gain <= 2 * space.free.sum() / state.samples:
                    state.samples, visited = _ENOUGH_SAMPLES, []
            elif gain < _CONVERGED:
                inverse = np.linalg.inv(curvature)
                share = np.diag(inverse @ spread @ inverse) / np.diag(inverse)
                if share.max() <= SMALL**2 or state.samples >= _MOST_SAMPLES:
                    report(state)
                    return Root(state.matrices, slope, spread, True)
                wanted = state.samples * share.max() / SMALL**2
                state.samples = min(_MORE_SAMPLES * int(wanted // _MORE_SAMPLES + 1), _MOST_SAMPLES)
                visited = []
            report(state)

    def _slope(self, state: State) -> tuple[Slope, Floats]:
        space, units, matrices = self._space, self._units, state.matrices
        count = len(matrices) - space.residuals
        roots = [
            np.sqrt(np.diag(u))[:, None] * _root(m)
            for u, m in zip(units, matrices[:count], strict=False)
        ]
        residuals = np.array([u * m for u, m in zip(units, matrices, strict=True)][count:])
        # An error counts for more in a small variance, and where parameters are hard to tell apart.
        least = min(np.linalg.eigvalsh(m).min(initial=1.0) for m in space.moving_part(matrices))
        far = state.gains[-1] / 1e3 if state.gains else 0.0
        accuracy = Accuracy(
            max(_ACCURACY, far) * min(least / 0.05, 1.0) * min(self._weakest / 0.05, 1.0)
        )
        real = self._scores.move(roots, residuals, accuracy)
        information, error = self._information(matrices)
        samples = self._scores.samples(range(state.samples), accuracy)
        gradients = [self._slope_of(of).gradient for of in samples]
        excess = [own - np.mean(of, axis=0) for own, *of in zip(real, *samples, strict=True)]
        slope = Slope(
            self._slope_of(excess).gradients, information, np.clip(10 * error, 1e-9, 2e-3)
        )
        return slope, np.atleast_2d(np.cov(np.array(gradients).T)) / len(samples)

    def _slope_of(self, products: list[Floats]) -> Slope:
        halves = [unit * of / 2 for unit, of in zip(self._units, products, strict=True)]
        return Slope(halves, np.zeros((len(self._space.free),) * 2)).within(self._space)

    def _information(self, matrices: list[Floats]) -> tuple[Floats, float]:
        """And its relative error, which its lack of symmetry shows. It costs a solve for each
        parameter, so it is kept while the matrices hardly change."""
        space = self._space
        if self._known and _change(self._known[0], matrices) < _STALE:
            return self._known[1:]
        free = np.flatnonzero(space.free)
        changes = [
            [unit * of for unit, of in zip(self._units, unpack(row, space.sizes), strict=True)]
            for row in np.eye(len(space.free))[free]
        ]
        while True:
            found = np.zeros((len(space.free),) * 2)
            for k, of in zip(
                free, self._scores.variates(changes, Accuracy(0, self._relative)), strict=True
            ):
                found[k] = self._slope_of(of).gradient
            informed = np.flatnonzero(np.diag(found) > 1e-8)
            scale = np.sqrt(np.diag(found)[informed])
            scaled = found[np.ix_(informed, informed)] / np.outer(scale, scale)
            error = float(np.abs(scaled - scaled.T).max(initial=0.0))
            weakest = float(np.linalg.eigvalsh((scaled + scaled.T) / 2).min(initial=1.0))
            if weakest > 20 * error or self._relative < 1e-19:
                break
            self._relative *= 1e-3
        self._known, self._weakest = (matrices, (found + found.T) / 2, error), max(weakest, 1e-6)
        return self._known[1:]


def _root(matrix: Floats) -> Floats:
    """The symmetric one, which changes smoothly with the matrix."""
    values, vectors = np.linalg.eigh(matrix)
    values[values < 1e-14 * values.max()] = 0.0
    root: Floats = vectors * np.sqrt(values) @ vectors.T
    return root


def _change(before: list[Floats], now: list[Floats]) -> float:
    """The largest, relative to the variances; those near 0 count as a tenth."""
    scales = (np.sqrt(np.maximum(np.diag(matrix), 0.1)) for matrix in before)
    return max(
        float(np.abs((a - b) / np.outer(s, s)).max())
        for a, b, s in zip(before, now, scales, strict=True)
    )


def _trusted(space: Space, matrices: list[Floats], step: Floats) -> Floats:
    """Shortened so that no variance grows more than fourfold, or by more than 1 if that is more."""
    variances, changes = (
        np.concatenate([np.diag(matrix) for matrix in of])
        for of in (matrices, unpack(step, space.sizes))
    )
    return step / max(float(np.max(changes / np.maximum(3 * variances, 1.0))), 1.0)


def _overshoot(
    before: Floats, gradient_before: Floats, now: Floats, gradient: Floats
) -> Floats | None:
    """There is no likelihood to guard a step. If the slope along it has turned and grown, returns
    the way back to where the slope is about 0."""
    step = now - before
    rise, fall = float(gradient_before @ step), float(-gradient @ step)
    return -min(fall / (rise + fall), 0.7) * step if fall > rise > _CONVERGED else None
