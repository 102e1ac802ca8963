"""Which stages each method takes, and how it solves the animals' equations in them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from canonblup.solvers.iteration.coarse import small_fixed_blocks
from canonblup.solvers.iteration.preconditioner import Scheme, Stage
from canonblup.solvers.kernels.compiled import Floats, Singles, width_of
from canonblup.solvers.kernels.triangles import packed, packed_diagonal
from canonblup.solvers.kernels.vectors import dot
from canonblup.solvers.model.canonical import own_scale
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.model.priors import Factor
from canonblup.solvers.passes.information import View
from canonblup.solvers.pedigree.sweep import LEAST_PRECISION, Sweep

Method = Literal["pcg", "jacobi", "block", "diagonal"]

_VIEWS: dict[Method, View] = {
    "pcg": "observed",
    "jacobi": "complete",
    "block": "observed",
    "diagonal": "univariate",
}

# A sweep takes an animal's records at face value, but a move that its contemporaries share is taken
# up by their fixed effect, and meets no information at all. The middle suits both kinds of move.
_USABLE = 0.5


def scheme(model: Model, method: Method, fixed_apart: bool) -> Scheme:
    """`fixed_apart` gives the fixed effects a stage of their own."""
    relaxation = 1.0
    others = [b for b, block in enumerate(model.blocks) if b != ANIMALS and block.levels]
    fixed = tuple(b for b in others if model.blocks[b].prior.fixed)
    random = tuple(b for b in others if b not in fixed)
    if method == "block":
        direct, maternal, permanent = (
            _Univariate(basis, inherited) if basis.size else None
            for basis, inherited in _subspaces(model)
        )
        stages = [Stage(direct, ()), Stage(maternal, ()), Stage(permanent, random)]
    elif method == "jacobi":
        stages, relaxation = [Stage(_Jacobi(), random)], _relaxation(model)
    else:
        sweeps, axes = model.genetic.sweeps, np.eye(model.blocks[ANIMALS].width)
        stages = [Stage(_Multivariate(np.tile(axes, sweeps) if sweeps > 1 else None), random)]
    if fixed_apart:
        stages.insert(0, Stage(None, fixed))
    else:
        # Later stages must see the small fixed effects move; else the coarse solve is enough.
        alone = method != "block"
        fixed = tuple(b for b in fixed if not (alone and b in small_fixed_blocks(model)))
        stages[0] = Stage(stages[0].animals, stages[0].others + fixed)
    stages = [stage for stage in stages if stage.animals or stage.others] or stages[:1]
    return Scheme(_VIEWS[method], stages, relaxation)


def _subspaces(model: Model) -> list[tuple[Floats, bool]]:
    """Bases of the direct, maternal and permanent steps, each on its own canonical scale.

    The direct step moves only in directions that leave the maternal effects as they are, and the
    other way round. Its prior is thus the block of the inverse covariance that the method needs.
    """
    from scipy.linalg import null_space

    axes, d = np.eye(model.blocks[ANIMALS].width), model.inherited
    loadings = {who: model.canonical(of) for who, of in model.relatives.items()}
    own, of_dam = loadings["own"], loadings.get("dam", np.zeros_like(loadings["own"]))
    direct, maternal = axes[:, :d], axes[:, :0]
    if d and "dam" in loadings:
        maternal = direct @ null_space(own[:, :d], 1e-9)
        moves_direct = direct @ null_space(of_dam[:, :d], 1e-9)
        # A singular covariance has directions that move both; the direct step takes them.
        both = direct @ null_space(np.hstack([moves_direct, maternal, 0 * direct])[:d].T)
        direct = np.hstack([moves_direct, both])
    return [
        (basis @ own_scale(loading @ basis), inherited)
        for basis, loading, inherited in [
            (direct, own, True),
            (maternal, of_dam, True),
            (axes[:, d:], own, False),
        ]
    ]


@dataclass(frozen=True)
class _Multivariate:
    """All of an animal's coordinates at once, as its prior solves them."""

    basis: Floats | None

    def information(self, model: Model, blocks: Singles) -> Singles:
        blocks *= _USABLE
        return blocks if self.basis is None else np.tile(blocks, model.genetic.sweeps)

    def factor(self, model: Model, information: Singles) -> Factor:
        return model.genetic.precondition(model.width(ANIMALS), information)


@dataclass(frozen=True)
class _Univariate:
    """A single-trait sweep for each column of the basis."""

    basis: Floats
    inherited: bool

    def information(self, model: Model, blocks: Singles) -> Singles:
        a, b = np.tril_indices(len(self.basis))
        weights = _USABLE * self.basis[a] * self.basis[b] * np.where(a == b, 1, 2)[:, None]
        diagonal = np.zeros((len(blocks), packed(self.basis.shape[1])), np.float32)
        diagonal[:, packed_diagonal(self.basis.shape[1])] = blocks @ weights.astype(np.float32)
        return diagonal

    def factor(self, model: Model, information: Singles) -> Factor:
        count, unrolled = self.basis.shape[1], model.design.unrolled
        widths = width_of(count, unrolled), width_of(count * self.inherited, unrolled)
        return Sweep(model.pedigree, *widths, information)


class _Jacobi:
    """Each equation alone, divided by its diagonal."""

    basis = None

    def information(self, model: Model, blocks: Singles) -> Singles:
        return np.ascontiguousarray(blocks[:, packed_diagonal(model.blocks[ANIMALS].width)])

    def factor(self, model: Model, information: Singles) -> Factor:
        pedigree, own = model.pedigree, slice(model.pedigree.borrowed, None)
        prior = pedigree.precision.copy()
        for parent in (pedigree.sire, pedigree.dam):
            known = parent >= 0
            prior += np.bincount(parent[known], pedigree.precision[known] / 4, len(prior))
        prior[own] = np.maximum(prior[own], LEAST_PRECISION)
        information[:, : model.inherited] += prior[:, None]
        information[own, model.inherited :] += 1.0
        return _Diagonal(information, own)


@dataclass(frozen=True)
class _Diagonal:
    blocks: Singles
    own: slice

    def up(self, rows: Floats) -> float:
        right = rows[self.own].copy()
        rows[self.own] /= self.blocks[self.own]
        return dot(right.ravel(), rows[self.own].ravel())

    def down(self, rows: Floats) -> None:
        return


def _relaxation(model: Model) -> float:
    """One over a bound on the eigenvalues of the equations scaled by their diagonal.

    By Cauchy-Schwarz, a row of inv(A) adds up to three times its diagonal, and a record up to
    its number of terms; a term whose coordinates overlap counts for more than one.
    """
    bound = 0.0
    for term in model.terms:
        if term.block != ANIMALS:
            bound += model.blocks[term.block].levels > 0
        elif term.loading.size:
            loading = model.canonical(term.loading)
            length = np.linalg.norm(loading, axis=0)
            bound += float(np.linalg.norm(loading / np.where(length > 0, length, 1.0), 2)) ** 2
    return 1.0 / max(bound, 3.0)
