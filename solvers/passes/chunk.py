"""A chunk of records as the pass needs it, built from its stored columns. It holds structure only,
so other covariances or right-hand sides need no new decoding.

The stored columns are `animal`, `pattern` (a bit for each observed trait), `y0`, `y1`, ...,
an optional `weight` with `trait_scales`, and whichever codes and covariates the slots name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canonblup.solvers.kernels.compiled import Floats, Ints, Width, width_of
from canonblup.solvers.kernels.numbering import number
from canonblup.solvers.model.covariates import EXTERNAL
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.effects import ANIMALS, Design, Slot

Rows = NDArray[Any]


class Extent(NamedTuple):
    """Where a chunk stands among the others."""

    rows: int
    whole_levels: bool  # it is sorted by the absorbed effect, and splits no level
    first_record: int
    is_external: bool = False  # whether its records stand for external proofs


class Local(NamedTuple):
    """A value for each level that a chunk touches: its *local rows*. An animal's row may be wider
    than the others, since it holds the coefficients of its curves."""

    animals: Rows
    others: Rows  # a row of zeros, which stands for "no level", and then slot by slot

    def of(self, slot: int) -> Rows:
        return self.animals if slot == ANIMALS else self.others


@dataclass(frozen=True)
class Footprint:
    """The levels that a chunk touches."""

    touched: tuple[Ints, ...]  # codes, for each slot

    @property
    def starts(self) -> tuple[int, ...]:
        """Each slot's first local row, and then the number of rows beside the animals'."""
        return (0, *accumulate(map(len, self.touched[1:]), initial=1))


class Records(NamedTuple):
    """The arrays that every kernel of a pass reads."""

    codes: Ints  # records x columns: local rows, of the animal first
    covariates: Floats  # records x the last columns of `codes`
    kind: Ints  # records of one kind have the same precision, but for their weights
    weight: Floats  # empty if all are 1
    bounds: Ints  # of the absorbed levels; one range if there are none
    basis: Floats  # records x the animal's coefficients; empty if there is one, and it is 1


class Kinds(NamedTuple):
    pattern: Ints
    residual_class: Ints
    fraction: Floats  # Mendelian, of an animal that the reduced model gives no equations; else 0
    weight: Floats  # of such an animal's record; else 0
    scales: Floats  # by kind, from `trait_scales`

    def at(self, kinds: Ints) -> "Kinds":
        columns: list[Any] = [of[kinds] for of in self]
        return Kinds(*columns)


class Widths(NamedTuple):
    traits: Width
    span: Width  # the coefficients in an animal's local row


@dataclass(frozen=True)
class Chunk:
    rows: tuple[int, int]  # local ones: of the animals, and the others
    widths: Widths
    slots: tuple[int, ...]  # the slot of each column of `codes`; those with covariates are last
    records: Records
    kinds: Kinds
    absorbed: Ints  # the codes of the levels that it eliminates
    is_external: bool


def code_columns(design: Design) -> list[str]:
    return list(dict.fromkeys(slot.column for slot in design.slots if slot.column))


def column_names(design: Design, values: bool = False) -> list[str]:
    names = ["pattern", *(["weight"] if design.weighted else []), *code_columns(design)]
    covariates = filter(None, (*design.basis, *(slot.covariate for slot in design.slots)))
    names += [name for covariate in covariates for name in covariate.columns]
    names += [design.classes.column] if design.classes else []
    names += [f"s{j}" for j in range(design.traits * design.scaled)]
    names += [f"y{j}" for j in range(design.traits)] if values else []
    return list(dict.fromkeys(names))


def incidence(slot: Slot, columns: Columns) -> tuple[Ints, Floats | None]:
    """A slot's part of the design matrix: each record's code, and its entry if that is not 1."""
    codes = _codes(slot, columns)
    if slot.per_record and "weight" in columns:
        return codes, columns["weight"] ** -0.5
    return codes, slot.covariate(columns, codes) if slot.covariate else None


def basis_values(design: Design, columns: Columns) -> Floats:
    """Records x the covariates of the animals' slot."""
    values = [coefficient(columns, columns["animal"]) for coefficient in design.basis]
    return np.column_stack(values) if values else np.ones((len(columns["animal"]), 1))


def residual_classes(design: Design, columns: Columns) -> Ints:
    return design.classes(columns) if design.classes else np.zeros(len(columns["animal"]), np.int64)


def trait_scales(design: Design, columns: Columns) -> Floats:
    """Records x traits: the root of each trait's weight over the record's; or one column of 1."""
    if not design.scaled:
        return np.broadcast_to(1.0, (len(columns["animal"]), 1))
    return np.column_stack([columns[f"s{j}"] for j in range(design.traits)])


def _codes(slot: Slot, columns: Columns) -> Ints:
    name = "record" if slot.per_record else slot.column
    codes = (
        np.array(columns[name], np.int32) if name else np.zeros(len(columns["animal"]), np.int32)
    )
    if EXTERNAL in columns and not slot.external:
        codes[columns[EXTERNAL] >= 0] = -1
    return codes


def observations(design: Design, columns: Columns) -> Floats:
    """Records x traits, less the means, with 0 in the gaps."""
    values = np.empty((design.traits, len(columns["pattern"])))
    for j in range(design.traits):
        np.subtract(columns[f"y{j}"], design.means[j], out=values[j])
    np.copyto(values, 0.0, where=np.isnan(values))
    return values.T


def values_of(design: Design, read: Callable[[list[str]], Columns]) -> Floats:
    """The `observations` of a chunk's records, as `decode` has them."""
    columns = read(["pattern", *(f"y{j}" for j in range(design.traits))])
    return observations(design, _duplicated(design, columns, 0) if design.copies else columns)


def find_footprint(design: Design, columns: Columns, extent: Extent) -> Footprint:
    """From the `code_columns`."""
    columns = {**columns, "record": extent.first_record + np.arange(extent.rows)}
    absorbing = design.absorbed if extent.whole_levels else None
    return Footprint(
        tuple(
            np.empty(0, np.int32) if s == absorbing else number(_codes(slot, columns), 0)[0]
            for s, slot in enumerate(design.slots)
        )
    )


def decode(
    design: Design, columns: Columns, extent: Extent, footprint: Footprint, fractions: Floats | None
) -> Chunk:
    """`fractions` are those of the footprint's animals."""
    columns = _duplicated(design, columns, extent.first_record) if design.copies else columns
    rows, starts = len(columns["pattern"]), footprint.starts
    absorbing = design.absorbed if extent.whole_levels else None
    found = {s: incidence(slot, columns) for s, slot in enumerate(design.slots)}
    bounds, absorbed = np.array([0, rows]), np.empty(0, np.int32)
    if absorbing is not None:
        level = found.pop(absorbing)[0]
        bounds = np.concatenate([[0], np.flatnonzero(level[1:] != level[:-1]) + 1, [rows]])
        absorbed = level[bounds[:-1]]

    factors = {s: factor for s, (_, factor) in found.items() if factor is not None}
    slots = (*(s for s in found if s not in factors), *factors)
    codes = np.empty((rows, len(slots)), np.int32)
    for k, s in enumerate(slots):
        touched = footprint.touched[s]  # numbered first, so that they keep their order
        codes[:, k] = number(np.concatenate([touched, found[s][0]]), starts[s])[1][len(touched) :]
    weight = np.array(columns.get("weight", ()), np.float64)
    fraction = None if fractions is None else fractions[codes[:, ANIMALS]]
    kind, kinds = _kinds(design, columns, fraction, weight)
    covariates = np.column_stack(list(factors.values())) if factors else np.empty((rows, 0))
    basis = basis_values(design, columns) if design.basis else np.empty((0, 1))
    records = Records(codes, covariates, kind, weight, bounds, basis)
    widths = Widths(design.width, width_of(design.span, design.unrolled))
    local = len(footprint.touched[ANIMALS]), starts[-1]
    return Chunk(local, widths, slots, records, kinds, absorbed, extent.is_external)


def _duplicated(design: Design, columns: Columns, first_record: int) -> Columns:
    """A copy of each record for each group of traits in which it has an observation."""
    patterns = columns["pattern"][:, None] & np.array(design.copies)
    source, copy = np.nonzero(patterns)
    copies = {name: column[source] for name, column in columns.items()}
    return copies | {"pattern": patterns[source, copy], "record": first_record + source}


def _kinds(
    design: Design, columns: Columns, fraction: Floats | None, weight: Floats
) -> tuple[Ints, Kinds]:
    pattern, classes = np.array(columns["pattern"], np.int64), residual_classes(design, columns)
    kind, keys = number(pattern, 0)[1], [classes.astype(np.int64)] if design.classes else []
    if fraction is None:
        fraction = scale = np.broadcast_to(0.0, len(kind))
    else:
        scale = np.where(fraction > 0, weight if len(weight) else 1.0, 0.0)
        keys += [fraction.view(np.int64), scale.view(np.int64)]
    scales = trait_scales(design, columns)
    keys += [np.ascontiguousarray(of).view(np.int64) for of in scales.T] if design.scaled else []
    for key in keys:
        distinct, code = number(key, 0)
        kind = number(kind.astype(np.int64) * len(distinct) + code, 0)[1]
    example = np.empty(kind.max() + 1, np.int64)
    example[kind] = np.arange(len(kind))
    return kind, Kinds(
        pattern[example], classes[example], fraction[example], scale[example], scales[example]
    )
