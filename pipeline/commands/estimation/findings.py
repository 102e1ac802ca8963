"""Reads the end of a search: the estimates, the boundary, and what the data cannot tell."""

import numpy as np

from canonblup.io.errors import InputError, listed
from canonblup.io.model.components import Component, components
from canonblup.io.model.file import ModelFile
from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.solvers.reml.ai.information import uncertainty
from canonblup.solvers.reml.ai.search import Maximum, collapsing
from canonblup.solvers.reml.fit import Fit, pack, unpack

_NEAR = 1e-7  # an eigenvalue this close to its floor is on the boundary
_ALONE = 1e-6  # a row with this little variance has none


def refuse_collapse(model: ModelFile, maximum: Maximum) -> None:
    if found := collapsing(maximum.space, maximum.matrices, maximum.slope):
        component, combination = components(model)[found[0]], found[1]
        names = [t for t, part in zip(model.traits, combination, strict=True) if part**2 > 1e-4]
        what = f"a combination of {listed(names)}" if len(names) > 1 else listed(names)
        what += "" if component.name == "residual" else f" in {component.name}"
        raise InputError(
            f"{model.name}: the likelihood has no maximum, since the model can fit {what} "
            "exactly. Look for a trait that is computed from others, for duplicated records, and "
            "for traits that too few records have together. Remove such traits or records."
        )


def describe(model: ModelFile, maximum: Maximum, units: list[Floats]) -> Fit:
    """A matrix on the boundary is made singular. But fixed groups act only within the span of the
    genetic one, so with them that stays at its floor, as the residual does."""
    parts, keep_rank = components(model), model.spec.pedigree.group_variance == "fixed"
    matrices, lost, boundary, space = [], [], {}, maximum.space
    for k, (part, matrix) in enumerate(zip(parts, maximum.matrices, strict=True)):
        rows, floor = space.moving[k], space.floors[k]
        values, turn = np.linalg.eigh(matrix[np.ix_(rows, rows)])
        vectors, vanished = np.eye(len(rows))[:, rows] @ turn, values < 1.1 * floor + _NEAR
        lost.append(vectors[:, vanished])
        if vanished.any():
            none = rows & (np.diag(matrix) < floor + _ALONE)
            kept = part.kind == "residual" or (keep_rank and part.kind == "genetic")
            boundary[part.name] = _boundary_note(part, none, int(vanished.sum()), kept)
            if not kept:
                loading = vectors[:, ~vanished] * np.sqrt(values[~vanished]) * ~none[:, None]
                matrix = loading @ loading.T
        matrices.append(matrix)

    found, names = uncertainty(maximum.slope, lost, ~space.free), _parameter_names(parts)
    sizes = [len(matrix) for matrix in matrices]
    owner = np.repeat([part.name for part in parts], [n * (n + 1) // 2 for n in sizes])
    # Effects that are all predicted as 0 have no average information, but they have a gradient.
    uninformed = found.uninformed & (np.abs(maximum.slope.gradient) < 1e-4)
    matrices = [
        _without(matrix, unknown, definite=part.kind == "residual")
        for part, matrix, unknown in zip(parts, matrices, unpack(uninformed, sizes), strict=True)
    ]
    warnings = [
        f"The data cannot tell {_and([names[k] for k in members])} apart. The estimates are one of "
        "many sets that fit equally well and have no standard errors, yet breeding values can "
        "depend on the choice. Remove an effect from the model, or add data that separate them."
        for members in found.confounded
    ]
    if uninformed.any():
        warnings.append(
            f"The data say nothing about {_and([names[k] for k in np.flatnonzero(uninformed)])}. "
            "Each is 0 where its matrix allows that, and has no standard error."
        )
    open_sets = [*found.confounded, *np.flatnonzero(uninformed)[:, None]]
    confounded = dict.fromkeys(tuple(dict.fromkeys(owner[k].tolist())) for k in open_sets)
    scale = pack(units)
    return Fit(
        {
            # Where no matrix is given, only the liabilities' residual variances are held.
            part.name: np.where(held, part.given or 1.0, unit * matrix)
            for part, unit, matrix, held in zip(parts, units, matrices, space.held, strict=True)
        },
        found.sampling * np.outer(scale, scale),
        maximum.history[-1].log_likelihood,
        maximum.history,
        maximum.converged,
        ~space.free,
        None,
        boundary,
        tuple(warnings),
        {"not_identified": [list(members) for members in confounded]},
    )


def _without(matrix: Floats, unknown: Floats, definite: bool) -> Floats:
    """Zeros for the elements that do not matter, if the matrix stays a covariance."""
    cleared = np.where(unknown, 0.0, matrix)
    return cleared if np.linalg.eigvalsh(cleared)[0] >= (_NEAR if definite else -1e-15) else matrix


def _boundary_note(part: Component, none: Flags, lost: int, traced: bool) -> str:
    size = len(part.labels)
    if none.sum() == lost:
        labels = _and([repr(part.labels[i]) for i in np.flatnonzero(none)])
        finding = f"The {part.name} variance of {labels} is on the boundary, at 0"
    else:
        finding = (
            f"The {part.name} covariance is on the boundary, with rank {size - lost} of {size}: a "
            "combination of its effects has no variance, as with a correlation of 1 or -1"
        )
    kept = " A trace of variance is left in it, which 'run' needs." if traced else ""
    return f"{finding}.{kept} Standard errors take that as known."


def _and(names: list[str], most: int = 8) -> str:
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _parameter_names(parts: list[Component]) -> list[str]:
    return [
        f"the {part.name} variance of {part.labels[i]!r}"
        if i == j
        else f"the {part.name} covariance of {part.labels[j]!r} and {part.labels[i]!r}"
        for part in parts
        for i, j in zip(*np.tril_indices(len(part.labels)), strict=True)
    ]
