"""Approximate prediction error variances, in two passes over the records and a few sweeps."""

from collections.abc import Callable

import numpy as np

from canonblup.solvers.kernels.compiled import (
    Floats,
    Ints,
    Singles,
    Width,
    kernel,
    size,
    square,
    vector,
    width_of,
)
from canonblup.solvers.kernels.matrices import add_packed, add_product, clear, invert, product
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.pedigree.walk import Walk
from canonblup.solvers.reliability.families import Loadings, error_variances
from canonblup.solvers.reliability.level import common_level
from canonblup.solvers.reliability.records import columns_for, own_information


def approximate_errors(
    equations: Equations,
    pedigree: Pedigree,
    inbreeding: Floats,
    outputs: Floats,
    sire_model: bool,
    sample: Columns,
    require: Callable[[int], object],
) -> Singles:
    """Outputs x rows, for a model that is not reduced, and its `pedigree` without groups. `outputs`
    loads the genetic coordinates. The sweeps take each function of a curve as a further set of
    traits. The last two arguments are those of `own_information`."""
    model, threads, walk = equations.model, equations.threads, Walk(pedigree, equations.threads)
    design, own, as_named = own_information(equations, pedigree, sample, require)
    t, n, unrolled = design.wide, model.inherited, model.design.unrolled
    roles = {who: design.widened(model.standardised(of)) for who, of in model.relatives.items()}
    direct, permanent = roles["own"][:, :n], roles["own"][:, n:]
    maternal, width = roles.get("dam", 0 * direct)[:, :n], width_of(t, unrolled)

    threads.over(len(own), _as_fractions, width, own)
    if permanent.any():
        threads.over(len(own), _absorb, width, _square_root(permanent), False, own)
    if design.curved and not sire_model:
        # A cow meets the same herdmates on each test day, so their mean curve is one more
        # permanent effect of hers.
        of_cow = _square_root(np.hstack([roles["own"], design.lasting]))
        threads.over(len(own), _absorb, width, of_cow, True, own)
    if as_named.size:
        own, width = _with_named(own, t, as_named), width_of(t + n, unrolled)
        direct, maternal = np.vstack([direct, np.eye(n)]), np.pad(maternal, [(0, n), (0, 0)])
    del as_named
    loadings = Loadings(*map(np.ascontiguousarray, (direct, maternal, outputs)))

    information = np.zeros((len(own), n), np.float32)
    _by_coordinate(width, own, np.arange(len(own), dtype=np.int32), loadings.direct, information)
    if maternal.any():
        _by_coordinate(width, own, pedigree.dam, loadings.maternal, information)
    level = common_level(walk, model.inherited_width, information)
    del information

    variances = error_variances(walk, inbreeding, own, level, loadings, unrolled)
    level.add_to(variances, outputs, model.inherited_width, threads)
    return variances


def _square_root(loading: Floats) -> Floats:
    """A square loading with the same covariance, flat."""
    padded = np.pad(loading, [(0, 0), (0, len(loading))])
    return np.ascontiguousarray(np.linalg.qr(padded.T).R.T).ravel()


def _with_named(own: Singles, t: int, as_named: Singles) -> Singles:
    """Makes what others' records say of an animal n further traits of it, without overlaps."""
    n = as_named.shape[1]
    wider, (a, b) = np.zeros((len(own), columns_for(t + n)), np.float32), np.tril_indices(n)
    overlaps = packed(t + n) + np.append(np.arange(t), t + n + np.arange(t))
    wider[:, : packed(t)], wider[:, overlaps] = own[:, : packed(t)], own[:, packed(t) : -2]
    wider[:, (t + a) * (t + a + 1) // 2 + t + b] = as_named[:, a, b]
    return wider


@kernel
def _as_fractions(width: Width, own: Singles, start: int, stop: int) -> None:
    """Divides the overlaps by the diagonal of a row's information, and makes the next column
    1 / contemporaries, less the part of that which the records' own noise already holds."""
    t = size(width)
    for i in range(start, stop):
        trace = 0.0
        for a in range(t):
            diagonal = own[i, a * (a + 3) // 2]
            trace += diagonal
            for at in (t * (t + 1) // 2 + a, t * (t + 3) // 2 + a):
                if own[i, at] != 0.0:
                    own[i, at] = min(max(own[i, at] / diagonal, 0.0), 1.0)
        if trace > 0.0:
            own[i, -2] *= (1.0 - 1.0 / max(own[i, -1], 1.0)) / trace


@kernel
def _absorb(
    width: Width, loading: Floats, of_herdmates: bool, own: Singles, start: int, stop: int
) -> None:
    """Absorbs an effect of the animal with the covariance c P P', for a `loading` P of traits x
    traits: a row's packed information W becomes W - c W P inv(I + c P'W P) P'W. The factor c is 1,
    or for an effect `of_herdmates` the row's last column but one."""
    t = size(width)
    records, link, error, gain = square(width), square(width), square(width), square(width)
    row = vector(width)
    for i in range(start, stop):
        share = own[i, -2] if of_herdmates else 1.0
        clear(t * t, records)
        add_packed(t, 1.0, own, i, records, t)
        product(t, t, t, loading, records, link)
        for a in range(t):
            for b in range(t):
                gain[a * t + b] = share * link[b * t + a]
        product(t, t, t, gain, loading, error)
        for a in range(t):
            error[a * t + a] += 1.0
        invert(t, error, row)
        product(t, t, t, error, link, gain)
        add_product(t, t, t, -share, link, gain, records)
        for a in range(t):
            for b in range(a + 1):
                own[i, a * (a + 1) // 2 + b] = records[a * t + b]


@kernel
def _by_coordinate(width: Width, own: Singles, rows: Ints, loading: Floats, out: Singles) -> None:
    """Adds the diagonal of loading' W loading, for each animal's W, to the given row of `out`."""
    t = size(width)
    records = square(width)
    for i, row in enumerate(rows):
        if row < 0:
            continue
        clear(t * t, records)
        add_packed(t, 1.0, own, i, records, t)
        for k in range(out.shape[1]):
            total = 0.0
            for a in range(t):
                for b in range(t):
                    total += loading[a, k] * records[a * t + b] * loading[b, k]
            out[row, k] += max(total, 0.0)
