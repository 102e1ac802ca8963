"""Checks a covariance matrix as a user typed it."""

from canonblup.io.errors import listed

_ASYMMETRY = 1e-8  # in units of correlation
_ROUNDED = 1e-5  # a singular matrix printed to six digits can have an eigenvalue this negative
_SINGULAR = 1e-10
BENDABLE = "Or set bend = true beside it, which mends the correlations and says how far each moved."


def covariance_fault(matrix: list[list[float]], names: list[str], definite: bool) -> str | None:
    """What is wrong and how to mend it. Without `definite`, a singular matrix is in order."""
    import numpy as np

    size = len(names)
    if len(matrix) != size or any(len(row) != size for row in matrix):
        widths = "/".join(map(str, sorted({len(row) for row in matrix}))) or "0"
        return (
            f"has the wrong size, {len(matrix)} x {widths}. It must be {size} x {size}: "
            f"a row and a column for {listed(names, 40)}, in this order."
        )
    values = np.array(matrix)
    wanted = "positive definite" if definite else "positive definite or semidefinite"
    for name, variance in zip(names, np.diag(values), strict=True):
        if variance < 0 or (definite and variance == 0):
            return f"is not {wanted}: the variance of {name!r} is {variance:g}. Make it positive."
    scale = np.sqrt(np.maximum(np.diag(values), 1e-150))
    correlation = values / np.outer(scale, scale)
    i, j = divmod(int(np.abs(correlation - correlation.T).argmax()), size)
    if abs(correlation[i, j] - correlation[j, i]) > _ASYMMETRY:
        return (
            f"is not symmetric: row {i + 1}, column {j + 1} is {values[i, j]}, but row {j + 1}, "
            f"column {i + 1} is {values[j, i]}. Make them equal."
        )
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest >= (_SINGULAR if definite else -_ROUNDED):
        return None
    i, j = divmod(int(np.abs(np.triu(correlation, 1)).argmax()), size)
    if not values[i, i] * values[j, j]:
        return (
            f"is not {wanted}: {names[i]!r} and {names[j]!r} have the covariance {values[i, j]:g}, "
            "though one of them has no variance. Make it 0."
        )
    return (
        f"is not {wanted}: its correlation matrix has the eigenvalue {smallest:.3g}. The strongest "
        f"correlation is {correlation[i, j]:.4g}, between {names[i]!r} and {names[j]!r} "
        f"(covariance {values[i, j]:g}). Weaken it, or estimate the matrix with 'canonblup reml'. "
        + BENDABLE
    )
