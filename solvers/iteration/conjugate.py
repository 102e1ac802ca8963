"""Preconditioned conjugate gradients for C x = r, with one right-hand side or many.

Each right-hand side has its own numbers alpha and beta. They share only the products with C, which
are the passes over the records.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats


class Problem(Protocol):
    """Holds the vectors of each right-hand side: x, its gradient g = C x - r, a direction p, and
    z and q. Numbers come one for each, and only the `active` ones count."""

    def precondition(self, active: Flags) -> Floats:
        """z = inv(M) g. Returns g'z."""

    def multiply(self, active: Flags, beta: Floats) -> Floats:
        """p = z + beta p, and q = C p. Returns p'q."""

    def advance(self, active: Flags, alpha: Floats) -> None:
        """x -= alpha p, and g -= alpha q."""


class Step(NamedTuple):
    alpha: Floats
    beta: Floats
    gain: Floats  # the fall in (x - solution)' C (x - solution)


def conjugate_gradients(
    problem: Problem, count: int = 1, absolute: float = 0.0, relative: float = 0.0
) -> Iterator[Step]:
    """Yields after every round, so that the caller can stop it. By itself, it leaves a right-hand
    side once g'z is down to `absolute`, or to `relative` times what it was at the start."""
    active = np.ones(count, np.bool_)
    energy, before = problem.precondition(active), np.full(count, np.inf)
    enough = np.maximum(absolute, relative * energy)
    while (active := active & (energy > enough)).any():
        beta = _ratio(energy, before, active)
        curvature = problem.multiply(active, beta)
        if not (active := active & (curvature > 0)).any():  # only rounding error is left
            return
        alpha = _ratio(energy, curvature, active)
        problem.advance(active, alpha)
        yield Step(alpha, beta, alpha * energy)
        before, energy = energy, problem.precondition(active)


def _ratio(above: Floats, below: Floats, active: Flags) -> Floats:
    ratio: Floats = np.divide(above, below, out=np.zeros(len(above)), where=active)
    return ratio
