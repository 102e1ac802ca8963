"""Finds the fixed groups that the data cannot separate, however many there are.

Give the groups random values, and their descendants what they inherit. Solving C x = 0 from there
takes back all that any record could see, so what is left is free.
"""

from contextlib import closing

import numpy as np

from canonblup.solvers.iteration.preconditioner import Preconditioner
from canonblup.solvers.iteration.rounds import Spectrum, pcg
from canonblup.solvers.iteration.stopping import PROMISE, Promise
from canonblup.solvers.kernels.compiled import Flags
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.pedigree.genes import inherit

_LEFT = 5 * PROMISE


def free_groups(
    equations: Equations, solver: Preconditioner, stiffness: float, most_rounds: int
) -> Flags | None:
    """By group: whether it can move apart from most others. None if the rounds do not suffice."""
    model, pedigree = equations.model, equations.model.pedigree
    start, groups = np.zeros(model.size), np.s_[: pedigree.groups, : model.inherited]
    rows = model.part(start, ANIMALS)
    rows[groups] = np.random.default_rng(0).standard_normal(rows[groups].shape)
    inherit(pedigree, rows)
    x = equations.vector(start)
    del start, rows
    with equations.scratch(1) as (gradient,):
        equations.product(x, gradient)
        norm = max(equations.dots((gradient, gradient))[0] ** 0.5, 1e-30)
        rule, settled = Promise(stiffness, norm), True
        with closing(pcg(equations, solver, x, gradient, Spectrum())) as rounds:
            for done, latest in enumerate(rounds if norm > 1e-9 else ()):
                settled = rule.met(latest.norm / norm, latest) or latest.norm <= rule.floor * norm
                if settled or done >= most_rounds:
                    break
    left = model.part(equations.whole(x), ANIMALS)[groups]
    equations.drop(x)
    parents = np.isin(np.arange(pedigree.groups), [pedigree.sire, pedigree.dam], kind="table")
    if not (settled and parents.any()):
        return None if parents.any() else parents
    # A shift of all alike is harmless, unless some animals stem from no group.
    ungrouped = np.any(np.minimum(pedigree.sire, pedigree.dam)[pedigree.groups :] < 0)
    common = 0.0 if ungrouped else np.quantile(left[parents], 0.5, axis=0, method="lower")
    free: Flags = parents & np.any(np.abs(left - common) > _LEFT, axis=1)
    return free
