"""Finds the posterior mode of a model with categorical or censored traits, by Newton's method.

Each step solves a linear model, roughly at first. The pass that then finds the true gradient also
makes the next linear model; see `passes.limited`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from canonblup.solvers.iteration.coarse import Times
from canonblup.solvers.iteration.driver import Ending, Round, Settings, Solver
from canonblup.solvers.iteration.rounds import Progress, Spectrum
from canonblup.solvers.iteration.stopping import Rule
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.passes.equations import Eliminated, Equations
from canonblup.solvers.passes.quantities import Vector

# A move is the largest change of a fitted liability, in residual SD.
_SETTLED, _LONG = 0.02, 0.05
_MOST_LONG_MOVES = 15  # a likelihood with no maximum takes them for ever, each about 1 / liability
_USUAL_STEPS = 5  # after which a long move renews the preconditioner
_NEAR = 0.1  # a relative residual; a start beyond it renews the preconditioner after a step
_ROUGHEST = 0.1  # of its residual, which a step leaves
_NARROWEST = 0.2  # of its width, which a step leaves a category
_MOST_HALVINGS = 6


@dataclass
class _Step:
    """Ends a step's iteration at a residual, unless the `final` rule is met before."""

    final: Rule
    enough: float
    gain: float = 0.0  # which is minus the slope along the step, at its start

    @property
    def floor(self) -> float:
        return self.final.floor

    def met(self, residual: float, latest: Progress) -> bool:
        self.gain += latest.gain
        return self.gain > 0 and (residual <= self.enough or self.final.met(residual, latest))


def solve_model(
    solver: Solver, x: Vector, most_passes: int, known: Spectrum, watch: Callable[[Round], None]
) -> Ending:
    """A linear model takes a single step."""
    solve = (
        partial(_find_mode, solver)
        if solver.equations.model.design.limits
        else solver.solve_records
    )
    return solve(x, most_passes, known, watch)


def start_solver(
    equations: Equations, settings: Settings, times: Times, x: Vector | None
) -> Solver:
    """For `solve_model`, from x or from zero."""
    model, trunk = equations.model, equations.partitions.trunk
    if x and model.thresholds:
        equations.partitions.flush()
        if any((np.diff(of) <= 0).any() for of in thresholds(trunk.model, trunk[x]).values()):
            for b in model.thresholds.values():  # an earlier run's, for other shares
                trunk.model.part(trunk[x], b)[:] = 0.0
    return Solver(equations, settings, times, x, anew=bool(model.design.limits))


def _find_mode(
    solver: Solver, x: Vector, most_passes: int, known: Spectrum, watch: Callable[[Round], None]
) -> Ending:
    equations, ending, gradient = solver.equations, Ending(), solver.gradient_at(x)
    move, long_moves, steps = np.inf, 0, 0

    def note(latest: Round) -> None:
        ending.history.append(latest)
        watch(latest)

    with equations.scratch(1) as (step,):
        while not ending.failure:
            before, rule = solver.residual(gradient), solver.rule()
            # The linear model is off by about the square of the move that is still to come.
            rough = _Step(rule, before * min(_ROUGHEST, move**2))
            equations.combine(0.0, step, -1.0, x)
            reached, latest = solver.solve(
                x, gradient, solver.norm, rough, most_passes - 1, known, note
            )
            equations.combine(1.0, step, 1.0, x)
            steps, was_long = steps + 1, _LONG < move < np.inf
            gain = rough.gain * _shorten(equations, x, step, _within_order(equations, x, step))
            renew = (steps == 1 and before > _NEAR) or (steps >= _USUAL_STEPS and was_long)
            solver.pin(x)
            ending.eliminated = Eliminated()
            if renew:  # a survey does not keep the absorbed levels, so it cannot be the last pass
                equations.drop(gradient)
                move, gradient = solver.survey(x, anew=True), solver.gradient_at(x)
            else:
                move = equations.gradient(x, gradient, ending.eliminated, anew=True)
            if move > _LONG:
                _halve_if_too_long(equations, x, gradient, step, gain, most_passes)
            ending.residual, long_moves = solver.residual(gradient), long_moves + (move > _LONG)
            if long_moves > _MOST_LONG_MOVES or (was_long and not rough.gain and steps > 3):
                ending.failure, ending.diverged = "a fixed effect has no finite solution", True
                ending.unbounded = _furthest(equations, step)
            elif (
                move <= _SETTLED
                and not renew
                and solver.has_ended(rule, reached, ending.residual, latest)
            ):
                break
            elif equations.passes + solver.passes + 2 > most_passes:
                ending.failure = "the limit on passes was reached"
            elif move <= _SETTLED**2 and not renew and not ending.residual < before / 2:
                solver.stalled(ending)
    equations.drop(gradient)
    return ending


def _halve_if_too_long(
    equations: Equations, x: Vector, gradient: Vector, step: Vector, gain: float, most_passes: int
) -> None:
    """That is while the slope along the step has turned, and has half its first steepness."""
    for _ in range(min(_MOST_HALVINGS, most_passes - equations.passes)):
        if equations.dots((gradient, step))[0] <= gain / 2:
            return
        gain *= _shorten(equations, x, step, 0.5)
        equations.gradient(x, gradient, anew=True)


def _shorten(equations: Equations, x: Vector, step: Vector, factor: float) -> float:
    if factor < 1:
        equations.combine(1.0, x, factor - 1, step)
        equations.combine(0.0, step, factor, step)
    return factor


def thresholds(model: Model, x: Floats) -> dict[int, Floats]:
    """By categorical trait, from 0, for a vector of the model."""
    found = {}
    for trait, _, start in model.design.limits:
        if start is not None:
            found[trait] = start - start[0]
            if (b := model.thresholds.get(trait)) is not None:
                found[trait][1:] += model.part(x, b)[:, 0] * model.residual.deviations[trait]
    return found


def _within_order(equations: Equations, x: Vector, step: Vector) -> float:
    """The fraction of the step that keeps the thresholds well apart."""
    equations.partitions.flush()
    trunk, fraction = equations.partitions.trunk, 1.0
    now, before = (thresholds(trunk.model, of) for of in (trunk[x], trunk[x] - trunk[step]))
    for trait in now:
        lost = (1 - np.diff(now[trait]) / np.diff(before[trait])).max(initial=0.0)
        fraction = min(fraction, (1 - _NARROWEST) / max(lost, 1 - _NARROWEST))
    return fraction


def _furthest(equations: Equations, step: Vector) -> tuple[int, int]:
    """The block and the row of the fixed level that the step moved most."""
    trunk, pedigree = equations.partitions.trunk, equations.model.pedigree
    moves = {
        b: np.abs(trunk.model.part(trunk[step], b)).max(axis=1, initial=0.0)
        for b, block in enumerate(trunk.model.blocks)
        if block.levels and b not in trunk.model.thresholds.values()
        if block.prior.fixed or (b == ANIMALS and pedigree.fixed_groups)
    }
    if ANIMALS in moves:
        moves[ANIMALS] = moves[ANIMALS][: pedigree.groups]
    # A covariate comes first, since the classes only follow it.
    slots = trunk.model.design.slots
    regressed = {term.block for term in trunk.model.terms if slots[term.slot].covariate}
    block = max(moves, key=lambda b: moves[b].max() * (10 if b in regressed else 1), default=-1)
    return block, int(moves[block].argmax()) if moves else -1
