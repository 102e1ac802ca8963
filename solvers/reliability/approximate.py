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
from canonblup.solvers.kernels.matrices import (
    add_packed,
    add_product,
    clear,
    invert,
    product,
    quadratic,
)
from canonblup.solvers.kernels.rows import row_of
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.groups import ungrouped
from canonblup.solvers.partitions.partition import Partition, Sums
from canonblup.solvers.passes.equations import Equations
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.reliability.families import Loadings
from canonblup.solvers.reliability.level import BY_COORDINATE, UNGROUPED, common_level
from canonblup.solvers.reliability.propagation import error_variances
from canonblup.solvers.reliability.records import AS_NAMED, OWN, columns_for, own_information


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
    model, partitions = equations.model, equations.partitions
    design = own_information(equations, pedigree, sample, require)
    n, named = model.inherited, any(effect.named for effect in design.effects)
    roles = {who: design.widened(model.standardised(of)) for who, of in model.relatives.items()}
    direct, permanent = roles["own"][:, :n], roles["own"][:, n:]
    maternal = roles.get("dam", 0 * direct)[:, :n]
    absorbed = [(_square_root(permanent), False)] if permanent.any() else []
    if design.curved and not sire_model:
        # A cow meets the same herdmates on each test day, so their mean curve is one more
        # permanent effect of hers.
        absorbed.append((_square_root(np.hstack([roles["own"], design.lasting])), True))
    if named:
        direct, maternal = np.vstack([direct, np.eye(n)]), np.pad(maternal, [(0, n), (0, 0)])
    direct, maternal, outputs = map(np.ascontiguousarray, (direct, maternal, outputs))
    loadings = Loadings(direct, maternal, outputs, model.design.unrolled)

    shared = design.wide, absorbed, loadings, pedigree.groups
    partitions.flush()
    _prepare(partitions.trunk, *shared)
    partitions.add_to_trunk(partitions.trunk[BY_COORDINATE], _prepare, *shared)
    level = common_level(partitions)
    return error_variances(equations, pedigree, inbreeding, level, loadings)


def _prepare(
    partition: Partition,
    t: int,
    absorbed: list[tuple[Floats, bool]],
    loadings: Loadings,
    groups: int,
) -> Sums:
    """Makes an owner's information ready for the sweeps."""
    own, pedigree = partition.edit(OWN), partition.model.pedigree
    width = width_of(t, loadings.unrolled)
    # A partition's borrowed rows begin with those of groups.
    groups = pedigree.groups + int(np.searchsorted(partition.borrowed, groups))
    partition[UNGROUPED] = pedigree = ungrouped(pedigree, groups)
    _as_fractions(width, own)
    for loading, of_herdmates in absorbed:
        _absorb(width, loading, of_herdmates, own)
    if partition[AS_NAMED].shape[1]:
        partition[OWN] = own = _with_named(own, t, partition[AS_NAMED])
    partition.drop(AS_NAMED)
    width = width_of(len(loadings.direct), loadings.unrolled)
    information = np.zeros((len(own), loadings.direct.shape[1]), np.float32)
    _by_coordinate(width, own, np.arange(len(own), dtype=np.int32), loadings.direct, information)
    if loadings.maternal.any():
        _by_coordinate(width, own, pedigree.dam, loadings.maternal, information)
    sums, information[: pedigree.borrowed] = partition.to_trunk(information), 0.0
    partition[BY_COORDINATE] = information
    return sums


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
def _as_fractions(width: Width, own: Singles) -> None:
    """Divides the overlaps by the diagonal of a row's information, and makes the next column
    1 / contemporaries, less the part of that which the records' own noise already holds."""
    t = size(width)
    for i in range(len(own)):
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
def _absorb(width: Width, loading: Floats, of_herdmates: bool, own: Singles) -> None:
    """Absorbs an effect of the animal with the covariance c P P', for a `loading` P of traits x
    traits: a row's packed information W becomes W - c W P inv(I + c P'W P) P'W. The factor c is 1,
    or for an effect `of_herdmates` the row's last column but one."""
    t = size(width)
    records, link, error, gain = square(width), square(width), square(width), square(width)
    row = vector(width)
    for i in range(len(own)):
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
    records, work, columns = square(width), vector(width), np.ascontiguousarray(loading.T)
    for i, row in enumerate(rows):
        if row < 0:
            continue
        clear(t * t, records)
        add_packed(t, 1.0, own, i, records, t)
        for k in range(out.shape[1]):
            out[row, k] += max(quadratic(width, row_of(columns, k), records, work), 0.0)
