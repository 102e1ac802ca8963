"""Metafounders and H, densely and from their definitions."""

import numpy as np


def with_metafounders(animals, groups, parents, among):
    """A by the tabular method, for the animals and then the groups."""
    at = {name: i for i, name in enumerate(groups + animals)}
    a = np.pad(np.array(among, float), (0, len(animals)))
    for animal in animals:
        i, known = at[animal], [at[p] for p in parents[animal] if p is not None]
        a[i, :i] = a[:i, i] = a[known, :i].sum(axis=0) / 2
        a[i, i] = 1 + (a[known[0], known[1]] / 2 if len(known) == 2 else 0)
    order = [at[name] for name in animals + groups]
    return a[np.ix_(order, order)]


def controlled(spec, genotypes):
    """The animals and markers that pass, and their counts with the gaps filled."""
    counts = np.array([np.where(np.array(row) < 0, np.nan, row) for row in genotypes.values()])
    least = spec.get("min_call_rate", 0.9) - 1e-12
    markers = np.flatnonzero(np.isfinite(counts).mean(axis=0) >= least)
    kept = np.isfinite(counts[:, markers]).mean(axis=1) >= least
    p = np.nanmean(counts[np.ix_(kept, markers)], axis=0) / 2
    rarer = np.minimum(p, 1 - p)
    markers = markers[(rarer > 0) & (rarer >= spec.get("min_frequency", 0.05) - 1e-12)]
    counts = counts[np.ix_(kept, markers)]
    filled = np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts)
    return (
        [animal for animal, passed in zip(genotypes, kept, strict=True) if passed],
        markers,
        filled,
    )


def single_step(model, genotypes, at, a, shares):
    """H, and the shares of fixed groups. For those, `a` is without the groups, and H is what stays
    finite as their variance grows, which takes a limit of H's own formula."""
    spec, options = model["genotypes"], model.get("pedigree", {})
    related, w = "group_relationships" in options, spec.get("polygenic", 0.05)
    names, markers, counts = controlled(spec, genotypes)
    p = spec.get("frequencies", 0.5 if related else "observed")
    if isinstance(p, str):
        p = (
            counts.mean(axis=0) / 2
            if p == "observed"
            else np.loadtxt(p, delimiter=",", skiprows=1, usecols=1)[markers]
        )
    z = counts - 2 * p
    weights = np.ones(len(markers))
    if "weights" in spec:
        weights = np.loadtxt(spec["weights"], delimiter=",", skiprows=1, usecols=1)[markers]
    g = z * weights @ z.T / (2 * np.sum(p * (1 - p) * weights))
    typed = [at[name] for name in names]
    a22 = a[np.ix_(typed, typed)]
    if spec.get("tune", not related):
        off = ~np.eye(len(g), dtype=bool)
        means = [[1, np.diag(g).mean()], [1, g[off].mean()]]
        constant, slope = np.linalg.solve(means, [np.diag(a22).mean(), a22[off].mean()])
        g = constant + slope * g
    inverse = np.linalg.inv(a22)
    regression = a[:, typed] @ inverse
    if options.get("group_variance") == "fixed":
        q = shares[typed]
        regression += (shares - regression @ q) @ np.linalg.pinv(q.T @ inverse @ q) @ q.T @ inverse
    return a + (1 - w) * regression @ (g - a22) @ regression.T, shares
