"""Bends a covariance matrix that is not positive definite, and says what that changed."""

from typing import Any

# The least eigenvalue of the correlations. A nearly singular residual slows the iteration.
_FLOOR, _RESIDUAL_FLOOR = 1e-4, 1e-2
_SHOWN = 5


def bend(
    matrix: list[list[float]], names: list[str], residual: bool
) -> tuple[list[list[float]], list[dict[str, Any]]]:
    """The variances stay, and the correlations move as little as they can in least squares (Higham
    2002). Also returns each pair's correlation before and after, the furthest moved first."""
    import numpy as np

    floor, scale = _RESIDUAL_FLOOR if residual else _FLOOR, np.sqrt(np.diag(matrix))
    units = np.outer(scale, scale)
    before = np.divide(matrix, units, out=np.eye(len(units)), where=units > 0)
    after, correction = before.copy(), np.zeros_like(before)
    for _ in range(5000):
        values, vectors = np.linalg.eigh(shifted := after - correction)
        definite = vectors * np.maximum(values, floor) @ vectors.T
        after, correction = definite.copy(), definite - shifted
        np.fill_diagonal(after, 1.0)
        if np.abs(np.diag(definite) - 1).max() < 1e-10:
            break
    spread = np.sqrt(np.diag(definite))
    after = (definite + definite.T) / 2 / np.outer(spread, spread)
    np.fill_diagonal(after, 1.0)
    moves = [
        {
            "row": names[i],
            "column": names[j],
            "before": before[i, j].item(),
            "after": after[i, j].item(),
        }
        for i, j in zip(*np.nonzero(np.triu(units, 1)), strict=True)
    ]
    bent = after * units
    np.fill_diagonal(bent, np.diag(matrix))
    return bent.tolist(), sorted(moves, key=lambda move: -abs(move["after"] - move["before"]))


def bending_warning(key: str, moves: list[dict[str, Any]]) -> str:
    furthest = "; ".join(
        "{row!r} and {column!r} from {before:.3f} to {after:.3f}".format(**move)
        for move in moves[:_SHOWN]
    )
    mean = sum(abs(move["after"] - move["before"]) for move in moves) / max(len(moves), 1)
    return (
        f"{key} was not positive definite, and is bent. Its correlations moved by {mean:.3f} on "
        f"average, and furthest these: {furthest}. A run's summary has all of them under 'bent'."
    )
