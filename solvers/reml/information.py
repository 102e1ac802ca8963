"""What the information matrix says: sampling errors, and what the data leave open."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.sparse.csgraph import connected_components

from canonblup.solvers.compiled import Flags, Floats, Ints
from canonblup.solvers.reml.step import congruence

_NONE = 1e-8  # information on a parameter, with the traits scaled to unit variance
_SINGULAR = 1e-9  # an eigenvalue of the information scaled to a unit diagonal


@dataclass(frozen=True)
class Uncertainty:
    sampling: Floats  # NaN for a parameter that is held at 0 or left open
    uninformed: Flags  # the likelihood does not depend on these parameters
    confounded: list[Ints]  # sets of parameters that can be traded for each other


def _spectrum(information: Floats) -> tuple[Floats, Floats, Floats]:
    """A scale, and the eigenvalues and eigenvectors on that scale."""
    informed = np.diag(information) > _NONE
    scale = np.sqrt(np.where(informed, np.diag(information), 1.0))
    scaled = information * np.outer(informed / scale, informed / scale)
    return scale, *np.linalg.eigh(scaled)


def regular(information: Floats) -> Floats:
    """With some curvature in the flat directions, so that steps do not wander along them."""
    scale, values, vectors = _spectrum(information)
    scaled = scale[:, None] * vectors
    curvature: Floats = scaled * np.where(values > _SINGULAR, values, 1e-2) @ scaled.T
    return curvature


def uncertainty(information: Floats, lost: list[Floats]) -> Uncertainty:
    """`lost` has for each matrix the directions in which it has no variance, as columns. The
    sampling covariance is conditional on their staying so."""
    uninformed = np.diag(information) <= _NONE
    _, values, vectors = _spectrum(information)
    flat = vectors[:, values <= _SINGULAR] * ~uninformed[:, None]
    traded = np.abs(flat @ flat.T) > 1e-7
    _, labels = connected_components(traded)
    confounded = [np.flatnonzero(labels == k) for k in np.unique(labels[np.diag(traded)])]

    free = block_diag(*(_tangents(directions) for directions in lost))
    scale, values, vectors = _spectrum(free.T @ information @ free)
    spread = free @ (vectors / scale[:, None])[:, values > _SINGULAR]
    sampling = spread / values[values > _SINGULAR] @ spread.T
    unknown = uninformed | np.diag(traded) | (np.linalg.norm(free, axis=1) < 1e-4)
    sampling[unknown] = sampling[:, unknown] = np.nan
    return Uncertainty(sampling, uninformed, confounded)


def _tangents(lost: Floats) -> Floats:
    """The changes of a matrix's parameters that put no variance into the directions `lost`."""
    held = congruence(lost.T)
    free: Floats = null_space(held) if len(held) else np.eye(held.shape[1])
    return free
