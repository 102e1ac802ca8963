"""The kernels that allow for the other effects in one chunk. `records` describes the method,
which is step 1 of the approximate one in docs/reliability.md.

With t for the number of traits, `width`, a matrix over the traits is flat, (t t), row by row.
"""

from typing import NamedTuple

from canonblup.solvers.kernels.compiled import (
    Flags,
    Floats,
    Ints,
    Singles,
    Width,
    inline,
    kernel,
    pointer,
    size,
    square,
    vector,
)
from canonblup.solvers.kernels.matrices import invert


class Records(NamedTuple):
    """A chunk's. The absorbed effect takes the animals' column in `variant`."""

    codes: Ints  # (records, effects): local rows, the animal's first and the regressions' last
    covariates: Floats  # (records, regressions)
    kind: Ints  # (records): which traits are observed, and in which residual class
    weight: Floats  # (records), or empty if all are 1
    basis: Floats  # (records, functions) of the cells, or empty
    repeatability: float  # the variance that an animal's records share, over the residual's
    precision: Floats  # (kinds, variants, t t): with which a record measures a level
    variant: Ints  # (effects): which of those holds for each column of codes


KIN = 3  # a table of kin has the animal itself, its sire and its dam
UNSEEN, MIXED = -2, -1  # in place of the one animal, sire or dam of a level's records
_WELL_KNOWN = 1000.0  # a level with this many times a record's information is taken as known


@inline
def _effective_records(weight: float, of_animal: float, repeatability: float) -> float:
    """What a record counts for in a level: w (1 + r) / (1 + r W).

    w is its weight, W that of all its animal's records in the level, and r the `repeatability`. An
    animal's records share an error, so each further one adds less.
    """
    return weight * (1.0 + repeatability) / (1.0 + repeatability * of_animal)


@inline
def _sole(so_far: int, who: int) -> int:
    """The one animal, sire or dam of a level, after a record of `who`; MIXED if there are two."""
    return who if so_far == UNSEEN else so_far if so_far == who else MIXED


@kernel
def add_totals(
    width: Width,
    records: Records,
    bounds: Ints,
    covered: Flags,
    kin: Ints,
    totals: Floats,
    only: Ints,
) -> None:
    """Adds each record's information, x^2 n P, to its levels of all effects but the absorbed one.

    x is its covariate or 1, n its `_effective_records`, and P its precision. `totals` is (levels, t
    t + 2): a level's precision matrix, its effective number of records, and a number that is 0 if
    it is made of whole absorbed levels, like a herd of herd-years, and so adds no error. `only`
    (levels, KIN) gets the `_sole` animal, sire and dam, from `kin` (KIN, animals). `bounds`
    (absorbed levels + 1) delimits the records. `covered` (effects) marks the class effects that act
    on none but the absorbed effect's traits.
    """
    codes, covariates, kind, weight, _, repeatability, precision, variant = records
    t, plain = size(width), codes.shape[1] - covariates.shape[1]
    for group in range(len(bounds) - 1):
        start, stop = bounds[group], bounds[group + 1]
        for s in range(1, codes.shape[1]):
            distinct = not covered[s]
            for i in range(start, stop):
                distinct |= codes[i, s] != codes[start, s]
            for i in range(start, stop):
                level, w = codes[i, s], weight[i] if len(weight) else 1.0
                if not level:
                    continue
                x2 = 1.0 if s < plain else covariates[i, s - plain] ** 2
                count = x2 * _effective_records(w, w, repeatability)
                for a in range(t * t):
                    totals[level, a] += count * precision[kind[i], variant[s], a]
                totals[level, t * t] += count
                totals[level, t * t + 1] += distinct
                for k in range(KIN):
                    only[level, k] = _sole(only[level, k], kin[k, codes[i, 0]])


@inline
def _invert_part(t: int, pattern: int, matrix: Floats, row: Floats) -> None:
    """Leaves the inverse over the traits of the `pattern`, and 0 for the others."""
    for diagonal in (1.0, 0.0):
        for a in range(t):
            for b in range(0 if pattern >> a & 1 else t):
                matrix[a * t + b] = matrix[b * t + a] = diagonal * (a == b)
        if diagonal:
            invert(t, matrix, row)


@kernel
def invert_observed(width: Width, patterns: Ints, matrices: Floats) -> None:
    """In place, for (kinds, variants, t t)."""
    t, row, variants = size(width), vector(width), matrices.shape[1]
    for k in range(len(matrices) * variants):
        _invert_part(t, patterns[k // variants], pointer(matrices, k * t * t), row)


@kernel
def merge_levels(rows: Ints, sums: Floats, found: Ints, totals: Floats, only: Ints) -> None:
    """totals[rows] += sums, and likewise `only` takes in `found` by `_sole`.

    `sums` and `found` are a chunk's results from `add_totals`, and `totals` and `only` the same for
    all levels of an effect. `rows` is (the chunk's levels); a negative one is skipped.
    """
    for i, row in enumerate(rows):
        if row >= 0:
            for a in range(sums.shape[1]):
                totals[row, a] += sums[i, a]
            for k in range(KIN):
                only[row, k] = _sole(only[row, k], found[i, k])


@kernel
def add_information(
    width: Width,
    records: Records,
    residual: Floats,
    prior: Floats,
    bounds: Ints,
    absorbing: bool,
    kin: Ints,
    totals: Floats,
    nested: Flags,
    kin_counts: Floats,
    weights: Floats,
    cell: Ints,
    own: Singles,
) -> None:
    """Adds to each cell the precision of its records, given the errors of their levels:

        own += inv(R / w + sum over the record's levels of x^2 (n_animal / n) inv(O + prior))

    The inverse is over the observed traits. O is the precision of the other animals' records in the
    level, n the record's `_effective_records`, and n_animal that of all its animal's there. The
    overlap with a parent's other offspring is 1 - the product over levels of (1 - e s), where s is
    those sibs' share of the other records, and e = diag(inv(O + prior) O).

        residual    (kinds, t t): R
        prior       (effects, t t): the precision of a level without data
        bounds      (absorbed levels + 1): delimits the records
        kin         (KIN, animals): each animal, its sire and its dam, numbered from 1; 0 if unknown
        totals      (levels, t t + 2): from `add_totals`, over all chunks
        nested      (levels, KIN): whether the level has one animal, one sire, one dam
        kin_counts  (KIN, animals + 1), zeros: scratch for effective records in an absorbed level
        weights     (animals), zeros: scratch for the animals' weights in it
        cell        (records): the row of `own`; without recurring effects, the animal's
        own         (cells, n (n + 1) / 2 + 2 n + 2), for n traits x coefficients: the packed
                    precision, then its diagonal times the overlaps for the sire and for the dam,
                    its trace over the number of contemporaries, and last the absorbed levels met
    """
    codes, covariates, kind, weight, basis, repeatability, precision, variant = records
    t, plain = size(width), codes.shape[1] - covariates.shape[1]
    group, others, error, noise = square(width), square(width), square(width), square(width)
    row, kept_for_sire, kept_for_dam = vector(width), vector(width), vector(width)
    for level in range(len(bounds) - 1):
        start, stop = bounds[level], bounds[level + 1]
        in_group = 0.0
        if absorbing:
            for a in range(t * t):
                group[a] = 0.0
            for i in range(start, stop):
                weights[codes[i, 0]] += weight[i] if len(weight) else 1.0
            for i in range(start, stop):
                w = weight[i] if len(weight) else 1.0
                count = _effective_records(w, weights[codes[i, 0]], repeatability)
                in_group += count
                for a in range(t * t):
                    group[a] += count * precision[kind[i], 0, a]
                for k in range(KIN):
                    kin_counts[k, kin[k, codes[i, 0]]] += count

        for i in range(start, stop):
            w, animal = weight[i] if len(weight) else 1.0, codes[i, 0]
            for a in range(t * t):
                noise[a] = residual[kind[i], a] / w
            for a in range(t):
                kept_for_sire[a] = kept_for_dam[a] = 1.0
            per_contemporary = 0.0
            for s in range(0 if absorbing else 1, codes.shape[1]):
                x2 = 1.0 if s < plain else covariates[i, s - plain] ** 2
                # Effective numbers in the level: this record, the animal's, its sibs', and all.
                if s == 0:
                    count = _effective_records(w, weights[animal], repeatability)
                    by_animal, whole = kin_counts[0, animal + 1], in_group
                    by_sire = kin_counts[1, kin[1, animal]] if kin[1, animal] else by_animal
                    by_dam = kin_counts[2, kin[2, animal]] if kin[2, animal] else by_animal
                    for a in range(t * t):
                        others[a] = group[a]
                else:
                    at = codes[i, s]
                    if totals[at, t * t + 1] == 0.0:
                        continue
                    count = x2 * _effective_records(w, w, repeatability)
                    known = True
                    for a in range(0, t * t, t + 1):
                        least = _WELL_KNOWN * count * precision[kind[i], variant[s], a]
                        known &= totals[at, a] >= least
                    if known:
                        continue
                    whole = totals[at, t * t]
                    by_animal = whole if nested[at, 0] else count
                    by_sire = whole if nested[at, 1] and s < plain else by_animal
                    by_dam = whole if nested[at, 2] and s < plain else by_animal
                    for a in range(t * t):
                        others[a] = totals[at, a]

                rest = whole - by_animal if whole > by_animal * (1.0 + 1e-9) else 0.0
                if s == 0 and rest:
                    own[cell[i], -1] += count / by_animal
                    per_contemporary = count**2 / (by_animal * rest)
                of_rest = rest / (whole - count) if rest else 0.0
                for a in range(t * t):
                    others[a] = of_rest * (others[a] - count * precision[kind[i], variant[s], a])
                    error[a] = others[a] + prior[s, a]
                invert(t, error, row)
                # Records of one animal in one level all meet the same error.
                for a in range(t * t):
                    noise[a] += x2 * by_animal / count * error[a]
                if rest and max(by_sire, by_dam) > by_animal:
                    for a in range(t):
                        estimated = 0.0
                        for b in range(t):
                            estimated += error[a * t + b] * others[a * t + b]
                        estimated = min(max(estimated, 0.0), 1.0) / rest
                        kept_for_sire[a] *= 1.0 - estimated * (by_sire - by_animal)
                        kept_for_dam[a] *= 1.0 - estimated * (by_dam - by_animal)

            pattern = 0
            for a in range(t):
                pattern |= (precision[kind[i], 0, a * t + a] != 0.0) << a
            _invert_part(t, pattern, noise, row)
            n = t * basis.shape[1]
            for p in range(n):
                a, x = p % t, basis[i, p // t] if len(basis) else 1.0
                into = pointer(own, cell[i] * own.shape[1] + p * (p + 1) // 2)
                for c in range(p // t + 1):
                    both = x * basis[i, c] if len(basis) else 1.0
                    for b in range(min(t, p + 1 - c * t)):
                        into[c * t + b] += both * noise[a * t + b]
                diagonal = x * x * noise[a * t + a]
                own[cell[i], n * (n + 1) // 2 + p] += diagonal * (1.0 - kept_for_sire[a])
                own[cell[i], n * (n + 3) // 2 + p] += diagonal * (1.0 - kept_for_dam[a])
                own[cell[i], n * (n + 5) // 2] += diagonal * per_contemporary

        for i in range(start, stop):
            weights[codes[i, 0]] = 0.0
            for k in range(KIN):
                kin_counts[k, kin[k, codes[i, 0]]] = 0.0
