"""Prediction errors from sweeps of the pedigree, one full-sib family at a time.

Youngest first, a family tells each parent what its members' records and descendants say, allowing
for what is unknown of the other parent. Oldest first, it takes what everything *else* says of both
parents, and hands their joint error on to its members. This is Gaussian belief propagation, and
exact on a pedigree without loops. Tier & Meyer (2004) collect the same sources of information.

A family is handled at the row of its *eldest*, the member with the lowest row, which is also where
its messages to the parents are kept. Matrices of a `pair` span the sire and then the dam.

This is step 3 of the approximate method in docs/reliability.md. There are t traits and n genetic
coordinates, which are uncorrelated and have a variance of 1. Small matrices are flat, row by row,
and a packed one is the n (n + 1) / 2 elements of its lower triangle.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from canonblup.solvers.kernels.compiled import (
    AHEAD,
    Flags,
    Floats,
    Ints,
    Singles,
    Width,
    inline,
    kernel,
    pointer,
    prefetch,
    size,
    square,
    vector,
    width_of,
)
from canonblup.solvers.kernels.matrices import (
    LEAST_PRECISION,
    add_packed,
    add_product,
    clear,
    copy,
    eliminate,
    invert,
    product,
    quadratic,
)
from canonblup.solvers.kernels.rows import row_of
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.pedigree.walk import Alone, Walk

_ROUNDING = 1e-6  # of single precision, which must not make a difference of precisions negative


@dataclass(frozen=True)
class Loadings:
    """From the genetic coordinates."""

    direct: Floats  # to the traits, in residual SD
    maternal: Floats
    outputs: Floats
    unrolled: bool


class _Widths(NamedTuple):
    traits: Width  # t
    genetic: Width  # n
    widest: Width  # the greater of t and 2 n


class _Relatives(NamedTuple):
    """Arrays are (rows) unless stated, and -1 stands for nobody."""

    sire: Ints
    dam: Ints
    first: Ints  # (rows + 1): the offspring of i are children[first[i]:first[i + 1]]
    children: Ints
    precision: Floats  # 1 / d, for the Mendelian sampling variance d
    inbreeding: Floats
    sib: Ints  # the next full sib
    eldest: Flags  # the first of its full sibs
    groups: int  # how many of the first rows are unknown-parent groups


class _FlatLoadings(NamedTuple):
    direct: Floats  # Z, (t n)
    maternal: Floats  # M, (t n)
    outputs: Floats  # (outputs, n)


class _Information(NamedTuple):
    own: Singles  # (rows, t (t + 1) / 2 + 2 t + 1): the records' precision W, then the overlaps f
    known: Singles  # (rows, packed): the precision of each parent's breeding value
    messages: Singles  # (2 rows, packed): what the family at i tells its sire (2 i) and its dam
    elsewhere: Singles  # (rows, packed) or empty: the sum of the messages from other owners
    variances: Singles  # (outputs, rows): the PEV, which is the result
    response: Singles  # (rows, n): h of the common level
    level_variance: Floats  # (n): its 1 / s


class _Scratch(NamedTuple):
    """One member's equations, on the stack. `_absorb_member` has the symbols."""

    error: Floats  # E, (n, n)
    link: Floats  # B, (n, 2 n)
    pair: Floats  # (2 n, 2 n): the precision of both parents, and later their error covariance
    records: Floats  # W, (t, t)
    loading: Floats  # L, (t, 2 n)
    half: Floats  # W Z, (t, n)
    work: Floats
    row: Floats


class Families:
    """Those of one owner. The trunk's are swept by a `Walk`, and hear from `elsewhere` too."""

    def __init__(
        self,
        pedigree: Pedigree,
        inbreeding: Floats,
        own: Singles,
        response: Singles,
        level: Floats,
        loadings: Loadings,
        is_trunk: bool,
    ) -> None:
        """`own` is as `records` describes it, with the overlaps as fractions and any permanent
        effect absorbed. `response` and `level` are h and 1 / s of the common level."""
        (t, n), rows, sire, dam = loadings.direct.shape, len(pedigree), pedigree.sire, pedigree.dam
        first, children = pedigree.offspring
        sib, eldest = np.full(rows, -1, np.int32), np.ones(rows, np.bool_)
        _link_sibs(sire, dam, first, children, sib.copy(), sib, eldest)
        known = np.empty((rows, packed(n)), np.float32)
        elsewhere = np.zeros((rows * is_trunk, packed(n)), np.float32)
        messages = np.zeros((2 * rows, packed(n)), np.float32)
        variances = np.zeros((len(loadings.outputs), rows), np.float32)
        self._widths = _Widths(*(width_of(k, loadings.unrolled) for k in (t, n, max(t, 2 * n))))
        self._relatives = _Relatives(
            sire, dam, first, children, pedigree.precision, inbreeding, sib, eldest, pedigree.groups
        )
        direct, maternal = loadings.direct.ravel(), loadings.maternal.ravel()
        self._loadings = _FlatLoadings(direct, maternal, loadings.outputs)
        self._state = _Information(own, known, messages, elsewhere, variances, response, level)

    @property
    def _shared(self) -> tuple[_Widths, _Relatives, _FlatLoadings, _Information]:
        return self._widths, self._relatives, self._loadings, self._state

    @property
    def known(self) -> Singles:
        return self._state.known

    @property
    def elsewhere(self) -> Singles:
        return self._state.elsewhere

    def leave_out(self, rows: Ints) -> None:
        """They are only parents here."""
        self._relatives.eldest[rows] = False

    def start(self, walk: Walk | None = None) -> None:
        (walk or Alone(len(self.known))).in_any_order(_start_precisions, *self._shared)

    def upwards(self, walk: Walk | None = None) -> None:
        (walk or Alone(len(self.known))).youngest_first(_families, *self._shared, True)

    def told(self, rows: Ints) -> Singles:
        """What their offspring here say of them."""
        out = np.empty((len(rows), self.known.shape[1]), np.float32)
        _told(self._widths.genetic, self._relatives, self._state, rows, out)
        return out

    def downwards(self, walk: Walk | None = None) -> Singles:
        """The error variances, as outputs x rows, with that of the common level."""
        (walk or Alone(len(self.known))).oldest_first(_families, *self._shared, False)
        *_, variances, response, level = self._state
        variances += (self._loadings.outputs**2 * level).astype(np.float32) @ np.square(response).T
        return variances


@kernel
def _link_sibs(
    sire: Ints, dam: Ints, first: Ints, children: Ints, latest: Ints, sib: Ints, eldest: Flags
) -> None:
    """Chains each animal to its next full sib in `sib`, and clears `eldest` for all but the first.

    The arrays are those of `_Relatives`. `latest` (rows) is scratch, by sire; it and `sib` start as
    -1.
    """
    for mother in range(len(dam)):
        for child in children[first[mother] : first[mother + 1]]:
            if dam[child] == mother and sire[child] >= 0:
                before = latest[sire[child]]
                if before >= 0 and before != child and dam[before] == mother:
                    sib[before], eldest[child] = child, False
                latest[sire[child]] = child


@inline
def _from_descendants(
    n: int, pedigree: _Relatives, state: _Information, i: int, out: Floats
) -> None:
    """out = Q, (n, n): the sum of the messages to animal i from its families of offspring."""
    dam, first, children = pedigree.dam, pedigree.first, pedigree.children
    messages = state.messages
    clear(n * n, out)
    if len(state.elsewhere):
        add_packed(n, 1.0, state.elsewhere, i, out, n)
    for k in range(first[i], first[i + 1]):
        child = children[k]
        prefetch(messages, children[min(k + AHEAD, len(children) - 1)] * n * (n + 1))
        add_packed(n, 1.0, messages, 2 * child + (dam[child] == i), out, n)


@inline
def _store_packed(
    n: int, scale: float, matrix: Floats, at: int, step: int, out: Singles, row: int
) -> None:
    """out[row] = scale times an (n, n) block of `matrix`, packed. The block starts at element
    `at`, and its rows are `step` apart."""
    for a in range(n):
        for b in range(a + 1):
            out[row, a * (a + 1) // 2 + b] = scale * matrix[at + a * step + b]


@kernel
def _told(
    genetic: Width, pedigree: _Relatives, state: _Information, rows: Ints, out: Singles
) -> None:
    n, total = size(genetic), square(genetic)
    for k, i in enumerate(rows):
        _from_descendants(n, pedigree, state, i, total)
        _store_packed(n, 1.0, total, 0, n, out, k)


@kernel
def _start_precisions(
    widths: _Widths,
    pedigree: _Relatives,
    model: _FlatLoadings,
    state: _Information,
    start: int,
    stop: int,
) -> None:
    """Sets what is known of each parent to its prior, its records and its descendants so far:

        known = I / (1 + F) + Z'W Z + Q

    A group has its own prior precision in place of the first term.
    """
    t, n = size(widths.traits), size(widths.genetic)
    first, precision, inbreeding = pedigree.first, pedigree.precision, pedigree.inbreeding
    direct, groups = model.direct, pedigree.groups
    own, known = state.own, state.known
    records, half, total = square(widths.traits), square(widths.widest), square(widths.genetic)
    for i in range(start, stop):
        if first[i] == first[i + 1] and not len(state.elsewhere):
            continue
        _from_descendants(n, pedigree, state, i, total)
        clear(t * t, records)
        add_packed(t, 1.0, own, i, records, t)
        product(t, t, n, records, direct, half)
        add_product(n, t, n, 1.0, direct, half, total)
        for a in range(n):
            total[a * n + a] += precision[i] if i < groups else 1.0 / (1.0 + inbreeding[i])
        _store_packed(n, 1.0, total, 0, n, known, i)


@inline
def _absorb_member(
    t: int,
    n: int,
    pedigree: _Relatives,
    model: _FlatLoadings,
    state: _Information,
    i: int,
    scratch: _Scratch,
) -> None:
    """Forms the equations of a member's Mendelian term and its parents, and absorbs the term.

    Its breeding value is P u + m, for both parents' u and P = [I, I] / 2. With Q from its
    descendants, the precision W of its records, and their loading L = [Z / 2, Z / 2 + M] on the
    parents:

        E = inv(I / d + Z'W Z + Q)    the error variance of m, if the parents were known
        B = Z'W L + Q P               its link to them
        pair += L'W L + P'Q P - B'E B

    E and B stay in `scratch`. An unknown parent's half of P and L is 0. A record with an overlap f
    keeps 1 - f of its information on that parent, so that half of L is multiplied by sqrt(1 - f).
    """
    sire, dam, precision = pedigree.sire, pedigree.dam, pedigree.precision
    direct, maternal = model.direct, model.maternal
    own = state.own
    error, link, pair, records, loading, half, work, row = scratch
    m = 2 * n
    of_sire, of_dam = 0.5 * (sire[i] >= 0), 0.5 * (dam[i] >= 0)

    _from_descendants(n, pedigree, state, i, error)
    for a in range(n):
        for b in range(n):
            link[a * m + b] = of_sire * error[a * n + b]
            link[a * m + n + b] = of_dam * error[a * n + b]
    for a in range(n):
        for b in range(m):
            pair[a * m + b] += of_sire * link[a * m + b]
            pair[(n + a) * m + b] += of_dam * link[a * m + b]

    clear(t * t, records)
    add_packed(t, 1.0, own, i, records, t)
    for a in range(t):
        by_sire = of_sire * np.sqrt(_without_overlap(t, own, i, 0, a))
        by_dam = of_dam * np.sqrt(_without_overlap(t, own, i, 1, a))
        for b in range(n):
            loading[a * m + b] = by_sire * direct[a * n + b]
            loading[a * m + n + b] = by_dam * (direct[a * n + b] + 2.0 * maternal[a * n + b])
    product(t, t, n, records, direct, half)
    add_product(n, t, n, 1.0, direct, half, error)
    add_product(n, t, m, 1.0, half, loading, link)
    product(t, t, m, records, loading, work)
    add_product(m, t, m, 1.0, loading, work, pair)

    for a in range(n):
        error[a * n + a] += max(precision[i], LEAST_PRECISION)
    invert(n, error, row)
    product(n, n, m, error, link, work)
    add_product(m, n, m, -1.0, link, work, pair)


@inline
def _without_overlap(t: int, own: Singles, i: int, role: int, trait: int) -> float:
    """1 - f, where the overlap f is how far the levels of i's records are estimated from other
    offspring of its sire (role 0) or its dam (role 1)."""
    return 1.0 - float(own[i, t * (t + 1) // 2 + role * t + trait])


@inline
def _add_parents_error(
    t: int, n: int, pedigree: _Relatives, own: Singles, i: int, parents: Floats, scratch: _Scratch
) -> None:
    """After `_absorb_member`, turns E into the member's prediction error covariance:

        E += (P - E B) V (P - E B)'

    V is `parents`, their (2 n, 2 n) error covariance. Compared with sibs, a record holds only 1 - f
    of their common parent, so B is first formed again with 1 - f for its root.
    """
    error, link, _, _, loading, half, work, _ = scratch
    m = 2 * n
    for a in range(t):
        for role in range(2):
            change = np.sqrt(_without_overlap(t, own, i, role, a)) - 1.0
            for b in range(n):
                loading[a * m + role * n + b] *= change
    add_product(n, t, m, 1.0, half, loading, link)
    product(m, n, n, link, error, work)
    for a in range(n):
        work[a * n + a] -= 0.5 * (pedigree.sire[i] >= 0)
        work[(n + a) * n + a] -= 0.5 * (pedigree.dam[i] >= 0)
    product(m, m, n, parents, work, link)
    add_product(n, m, n, 1.0, work, link, error)


@inline
def _add_other_sources(
    n: int, state: _Information, parent: int, message: int, times: float, at: int, pair: Floats
) -> None:
    """Adds known[parent] - times messages[message], all that is known of a parent but one family.

    It goes to the (n, n) block of `pair` (2 n, 2 n) that starts at element `at`. An unknown parent
    gets I, which only keeps the pair invertible.
    """
    known, messages = state.known, state.messages
    for a in range(n):
        for b in range(n):
            k = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
            rest = 1.0 * (a == b)
            if parent >= 0:
                rest = known[parent, k] * (1.0 + _ROUNDING * rest) - times * messages[message, k]
            pair[at + a * 2 * n + b] += rest


@inline
def _add_parents_covariance(
    n: int, pedigree: _Relatives, state: _Information, i: int, pair: Floats, work: Floats
) -> None:
    """Related parents' errors covary, as far as their prior variances are left unexplained:

        V_sd += V_ss diag(max(2 F - h_s h_d / s, 0)) V_dd / ((1 + F_s) (1 + F_d))

    `pair` is V, (2 n, 2 n), and 2 F, from their offspring i, is their relationship. Its part h_s
    h_d / s is added with the common level. `work` is scratch of the same size.
    """
    left, right, both = work, pointer(work, n * n), pointer(work, 2 * n * n)
    sire, dam, inbreeding, m = pedigree.sire[i], pedigree.dam[i], pedigree.inbreeding, 2 * n
    response, variance = state.response, state.level_variance
    of_sire, of_dam = 1.0 + inbreeding[sire], 1.0 + inbreeding[dam]
    for a in range(n):
        of_sire, of_dam = max(of_sire, pair[a * m + a]), max(of_dam, pair[(n + a) * m + n + a])
    for k in range(n):
        common = response[sire, k] * response[dam, k] * variance[k]
        related = max(2.0 * inbreeding[i] - common, 0.0) / (of_sire * of_dam)
        for a in range(n):
            left[k * n + a], right[k * n + a] = related * pair[k * m + a], pair[(n + k) * m + n + a]
    product(n, n, n, left, right, both)
    for a in range(n):
        for b in range(n):
            pair[a * m + n + b] += both[a * n + b]
            pair[(n + b) * m + a] = pair[a * m + n + b]


@kernel
def _families(
    widths: _Widths,
    pedigree: _Relatives,
    model: _FlatLoadings,
    state: _Information,
    upwards: bool,
    start: int,
    stop: int,
) -> None:
    """One sweep over the full-sib families whose eldest is in the rows from `start` to `stop`.

    `_absorb_member` sums a family's information on its sire s and dam d in C, (2 n, 2 n). With K
    for a parent's precision from all other sources:

        upwards:      message to the sire = C_ss - C_sd inv(C_dd + K_d) C_ds, and so for the dam
        downwards:    V = inv(C + diag(K_s, K_d)), from which `_add_parents_error` gives each
                      member's error covariance, and so its `variances` and what is `known` of it

    With selfing, the four blocks of C are summed.
    """
    t, n, wide = size(widths.traits), size(widths.genetic), widths.widest
    m, of_dam = 2 * n, n * (2 * n + 1)  # where the dam's block starts in a pair
    sire, dam, first = pedigree.sire, pedigree.dam, pedigree.first
    inbreeding, sib, eldest = pedigree.inbreeding, pedigree.sib, pedigree.eldest
    outputs = model.outputs
    own, known, messages, variances = state.own, state.known, state.messages, state.variances
    error, pair, work, row = square(widths.genetic), square(wide), square(wide), vector(wide)
    scratch = _Scratch(
        error, square(wide), pair, square(wide), square(wide), square(wide), square(wide), row
    )
    for step in range(stop - start):
        i = stop - 1 - step if upwards else start + step
        ahead = max(i - 4, 0) if upwards else min(i + 4, len(sire) - 1)
        prefetch(known, dam[ahead] * known.shape[1])
        prefetch(known, sire[ahead] * known.shape[1])
        if not eldest[i] or (upwards and sire[i] < 0 and dam[i] < 0):
            continue
        selfed = sire[i] == dam[i] and sire[i] >= 0
        mother, times = (-1, 2.0) if selfed else (dam[i], 1.0)

        clear(m * m, pair)
        j = i
        while j >= 0:
            _absorb_member(t, n, pedigree, model, state, j, scratch)
            j = sib[j]
        if selfed:
            copy(m * m, pair, work)
            clear(m * m, pair)
            for a in range(m):
                for b in range(m):
                    pair[a % n * m + b % n] += work[a * m + b]

        if upwards:
            copy(m * m, pair, work)
            _add_other_sources(n, state, mother, 2 * i + 1, times, of_dam, pair)
            _add_other_sources(n, state, sire[i], 2 * i, times, 0, work)
            eliminate(m, pair, n, m, row)
            eliminate(m, work, 0, n, row)
            _store_packed(n, 1.0 / times, pair, 0, m, messages, 2 * i)
            if selfed:  # the parent lists each such offspring twice, as a dam
                _store_packed(n, 0.5, pair, 0, m, messages, 2 * i + 1)
            else:
                _store_packed(n, 1.0, work, of_dam, m, messages, 2 * i + 1)
            continue

        _add_other_sources(n, state, mother, 2 * i + 1, times, of_dam, pair)
        _add_other_sources(n, state, sire[i], 2 * i, times, 0, pair)
        invert(m, pair, row)
        if selfed:
            for a in range(m):
                for b in range(m):
                    pair[a * m + b] = pair[a % n * m + b % n]
        elif inbreeding[i] > 0.0:
            _add_parents_covariance(n, pedigree, state, i, pair, work)
        copy(m * m, pair, work)
        j = i
        while j >= 0:
            if sib[i] >= 0:  # an only child's equations are still there
                _absorb_member(t, n, pedigree, model, state, j, scratch)
            _add_parents_error(t, n, pedigree, own, j, work, scratch)
            for k in range(len(outputs)):
                variances[k, j] = quadratic(widths.genetic, row_of(outputs, k), error, row)
            if first[j] < first[j + 1] or len(state.elsewhere):
                invert(n, error, row)
                _store_packed(n, 1.0, error, 0, n, known, j)
            j = sib[j]
