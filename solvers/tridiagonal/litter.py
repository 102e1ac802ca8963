"""One trait with a litter variance. Each value of k = vC / vW needs a reduction of its own.

The search runs over s = log(1 + k n), n being the size of the largest litter. The likelihood is
smooth in s, so the profile of the heritability interpolates between reductions on a lattice.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from canonblup.solvers.compiled import Floats
from canonblup.solvers.tridiagonal.absorption import Absorber
from canonblup.solvers.tridiagonal.estimate import (
    LEAST_RESIDUAL,
    Estimate,
    Point,
    Search,
    improvements,
    rounding,
    trace_curve,
)
from canonblup.solvers.tridiagonal.likelihood import Likelihood
from canonblup.solvers.tridiagonal.single import maximise, profile_search

_SPACING = 0.25  # of the lattice
_STRIDE = 4  # of a first scan of it
_NODES = np.arange(6)  # of an interpolation
_HOPELESS = 20.0  # a scan ends this far above the least deviance
_LARGEST_RATIO = 1e6
_DIFFERENCE = 5e-4  # the step in s for derivatives


class LitterModel:
    def __init__(self, absorber: Absorber) -> None:
        self._absorber, self._c2, self._freedom = absorber, absorber.c2, absorber.freedom
        self._largest = float(absorber.litter_sizes.max())
        self._top = float(np.log1p(_LARGEST_RATIO * self._largest / absorber.litter_sizes.mean()))
        self._reductions: dict[float, Likelihood] = {}

    def estimate(self, search: Search, start: Point | None) -> Estimate:
        found: dict[float, Point] = {}

        def deviance(s: float) -> float:
            if s not in found:
                found[s] = self._with_litter(profile_search(self._at(s))[-1], s)
            return found[s].deviance

        s = self._least(deviance, self._top, 1e-6)
        history, warnings = improvements(list(found.values())), tuple[str, ...]()
        history += [] if history[-1] is found[s] else [found[s]]
        if search != "profile":
            rounds, warnings = maximise(self._at(s), search, start)
            history = [self._with_litter(point, s) for point in rounds]
        peak = history[-1].heritability()
        error = self._profile(peak) - history[-1].deviance  # of the interpolation
        curve = trace_curve(lambda heritability: self._profile(heritability) - error, peak, 50)
        return Estimate(history, self._information(history[-1], s), [curve], warnings)

    def _ratio(self, s: float) -> float:
        return float(np.expm1(s) / self._largest)

    def _at(self, s: float) -> Likelihood:
        if s not in self._reductions:
            # Differences between reductions need all the digits of the stable one.
            self._reductions[s] = Likelihood(self._absorber.absorb(self._ratio(s)), signed=False)
        return self._reductions[s]

    def _with_litter(self, point: Point, s: float) -> Point:
        within = (point.residual + self._c2 * point.genetic).item()
        return replace(point, litter=self._ratio(s) * within)

    def _least(self, deviance: Callable[[float], float], top: float, tolerance: float) -> float:
        """The best s up to `top`: a scan, a walk along the lattice, and Brent's method."""
        lattice = [*np.arange(0, top, _SPACING).tolist(), top]
        values: dict[int, float] = {}
        for k in range(0, len(lattice), _STRIDE):
            values[k] = deviance(lattice[k])
            if values[k] > min(values.values()) + _HOPELESS:
                break
        while True:
            k = min(values, key=values.__getitem__)
            around = max(k - 1, 0), min(k + 1, len(lattice) - 1)
            if all(j in values for j in around):
                break
            values |= {j: deviance(lattice[j]) for j in around if j not in values}
        low, high = lattice[around[0]], lattice[around[1]]
        noise = rounding(values[k], self._freedom)
        if k == 0 and deviance(min(10 * tolerance, top)) >= values[0]:
            return 0.0
        inner = minimize_scalar(deviance, bounds=(low, high), options={"xatol": tolerance})
        if values[0] <= min(inner.fun, values[k]) + noise:
            return 0.0
        return float(inner.x if inner.fun < values[k] else lattice[k])

    def _profile(self, heritability: float) -> float:
        # (vW + vC) / vA, which the heritability fixes. A residual above 0 then bounds k.
        total = self._c2 + max(1 / heritability - 1, LEAST_RESIDUAL) if heritability else np.inf
        top = np.log1p((total / (self._c2 + LEAST_RESIDUAL) - 1) * self._largest)

        def deviance(s: float) -> float:
            ratio, first = total / (1 + self._ratio(s)), max(int(s / _SPACING) - 2, 0)
            value = 0.0
            for node, share in zip(first + _NODES, _shares(s / _SPACING - first), strict=True):
                if share:
                    reduction = self._at(float(node * _SPACING))
                    ss, _, _, ld = reduction.scalars(ratio)
                    within = max(ss / self._freedom, np.finfo(float).tiny)
                    value += share * (self._freedom * (np.log(within) + 1) + ld + reduction.log_det)
            return value

        return float(deviance(self._least(deviance, float(min(top, self._top)), 1e-6)))

    def _information(self, point: Point, s: float) -> Floats:
        """The average information is a quarter of the second derivatives of y'P y. Those in vA
        and vW are exact, and those in k are differences over four reductions."""
        genetic, k = point.genetic.item(), self._ratio(s)
        within = point.residual.item() + self._c2 * genetic
        step, rows = self._ratio(s + _DIFFERENCE) - k, []
        for j in range(4):
            at = float(np.log1p((k + j * step) * self._largest)) if j else s
            spectrum = self._at(at).spectrum
            slopes = np.array([spectrum.mu, np.ones(len(spectrum.mu))])
            variance = within + genetic * spectrum.mu
            terms = spectrum.z[:, 0] ** 2 / variance
            second = 2 * (slopes * terms / variance**2) @ slopes.T
            rows.append([terms.sum(), *(-slopes @ (terms / variance)), *second.ravel()])
        values = np.array(rows)
        by_k = np.array([-11, 18, -9, 2]) @ values[:, :3] / (6 * step)
        hessian = np.empty((3, 3))  # in vA, vW and k
        hessian[:2, :2] = values[0, 3:].reshape(2, 2)
        hessian[2, :2] = hessian[:2, 2] = by_k[1:]
        hessian[2, 2] = np.array([2, -5, 4, -1]) @ values[:, 0] / step**2

        # The gradients of vA, vW and k in vA, vC and vE, and the curvature of k.
        of_within = np.array([self._c2, 0, 1])
        of_k = (np.array([0, 1, 0]) - k * of_within) / within
        bend = -(np.outer(of_k, of_within) + np.outer(of_within, of_k)) / within
        jacobian = np.array([[1, 0, 0], of_within, of_k])
        information: Floats = (jacobian.T @ hessian @ jacobian + by_k[0] * bend) / 4
        return information


def _shares(x: float) -> Floats:
    """Lagrange's weights for the nodes 0, 1, ..."""
    apart = _NODES[:, None] - _NODES
    shares: Floats = np.where(apart, (x - _NODES) / np.where(apart, apart, 1), 1.0).prod(axis=1)
    return shares
