"""The canonical scale of Ducrocq & Chapuis (1997), for one random effect or for several."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from canonblup.solvers.kernels.compiled import Floats

_NO_VARIANCE = 1e-13  # an eigenvalue of a correlation matrix below this is rounding error


def whitening(residual: Floats) -> Floats:
    """A matrix Q with Q R Q' = I."""
    scale = np.sqrt(np.diag(residual))
    whitened: Floats = np.linalg.inv(np.linalg.cholesky(residual / np.outer(scale, scale))) / scale
    return whitened


def canonical(genetic: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Q and lambda, largest first, with Q R Q' = I and Q G Q' = diag(lambda)."""
    white = whitening(residual)
    ratios, vectors = np.linalg.eigh(white @ genetic @ white.T)
    return vectors.T[::-1] @ white, np.maximum(ratios[::-1], 0.0)


def root(covariance: Floats) -> Floats:
    """L with L L' = covariance and as many columns as its rank, whatever the traits' units."""
    scale = np.sqrt(np.diag(covariance))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    kept = values > _NO_VARIANCE
    loading: Floats = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return loading


def own_scale(loading: Floats) -> Floats:
    """The rotation of an effect's coordinates that makes a complete record inform each apart.

    `loading` takes the coordinates to the canonical traits.
    """
    rotation: Floats = np.linalg.eigh(loading.T @ loading)[1][:, ::-1]
    return rotation


def common_scale(covariances: Sequence[Floats], residual: Floats) -> tuple[Floats, float]:
    """The Q with Q R Q' = I that comes nearest to making every Q G Q' diagonal.

    Also returns what is left: the largest ratio of a matrix's off-diagonal norm to its norm.
    The method is Jacobi's, each angle being the best one for all the matrices together.
    """
    transform = whitening(residual)
    matrices = np.array([transform @ covariance @ transform.T for covariance in covariances])
    for _ in range(200):
        largest = 0.0
        for i, j in combinations(range(len(residual)), 2):
            a = matrices[:, i, i] - matrices[:, j, j]
            b = matrices[:, i, j] + matrices[:, j, i]
            if b @ b <= 1e-30 * np.sum(matrices**2):
                continue
            angle = np.arctan2(2 * a @ b, a @ a - b @ b) / 4
            turn = np.eye(len(residual))
            turn[i, i] = turn[j, j] = np.cos(angle)
            turn[i, j], turn[j, i] = np.sin(angle), -np.sin(angle)
            transform, matrices = turn @ transform, turn @ matrices @ turn.T
            largest = max(largest, abs(angle))
        if largest < 1e-14:
            break
    whole = np.linalg.norm(matrices, axis=(1, 2))
    off = np.linalg.norm(matrices * (1 - np.eye(len(residual))), axis=(1, 2))
    return transform, float(np.max(off / np.where(whole > 0, whole, 1.0)))
