"""Imputation by the ridge, one marker at a time."""

import numpy as np


def imputed(calls, reference, typed, wanted, chromosomes):
    """`calls` and `reference` are animals x markers, with -1 for a missing call. The markers
    `wanted` are filled in from those that are `typed`; both are flags."""
    means = np.ma.masked_less(reference, 0).mean(axis=0).filled(0)
    known, own = (np.where(of < 0, 0, of - means) for of in (reference, calls))
    penalty, calls = 0.002 * (len(reference) + -len(reference) % 4) + 4, calls.copy()
    for marker in np.flatnonzero(wanted):
        near = np.flatnonzero(typed & (chromosomes == chromosomes[marker]))
        first = np.clip(np.sum(near < marker) // 25 * 25 - 40, 0, max(len(near) - 105, 0))
        x = known[:, (near := near[first : first + 105])]
        slopes = np.linalg.solve(x.T @ x + penalty * np.eye(len(near)), x.T @ known[:, marker])
        calls[:, marker] = np.clip(np.round(means[marker] + own[:, near] @ slopes), 0, 2)
    return calls
