"""Condenses a result into the few kilobytes of plain data from which the report is drawn."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.prepare.birth_years import birth_years
from canonblup.stages.prepare.data import Data, sample_records
from canonblup.stages.publish.animals import AnimalValues
from canonblup.stages.publish.curves import animal_curves, fixed_curves, variance_curves
from canonblup.stages.publish.effects import fixed_tables
from canonblup.stages.publish.fixed import Estimates
from canonblup.stages.publish.listing import Listing
from canonblup.stages.publish.variances import variances

_SLICE_ROWS = 16_384  # a slice's columns stay in the cache
_MOST_REASONS, _EXAMPLES = 30, 3
_LONGEST_ID, _LONGEST_REASON = 100, 300
_KIND = "^(?:'[^']*'|[^:])*"  # a reason up to its colon, after which come one row's particulars
_MOST_SIDE_BY_SIDE = 8  # with more outputs, a ranking shows only its own
_MOST_INDEXES_BESIDE = 3
_MOST_EFFECTS, _MOST_LEVELS, _MOST_ESTIMATES = 12, 24, 300  # of the fixed effects that are shown
_INBREEDING_CLASSES = (0.03125, 0.0625, 0.125, 0.25)


def overview(
    job: Job, data: Data, values: AnimalValues, listing: Listing, fixed: Estimates
) -> dict[str, Any]:
    given = {part.name: np.array(part.given) for part in components(job.model)}
    found = data_overview(job, data) | model_overview(job, data, given, fixed)
    if listing.ranges:
        return found | _animals(job.model, data, values, listing)
    effects = pl.DataFrame(pa.concat_tables(fixed_tables(job.model, data, fixed)))
    return found | small_effects(job.model, effects)


def small_effects(model: ModelFile, effects: pl.DataFrame) -> dict[str, Any]:
    """The rows of the table of `effects` for the first fixed ones that a page can show whole."""
    rows = {e.name: effects.filter(pl.col("effect") == e.name) for e in model.fixed}
    small = [
        (name, of.to_dicts())
        for name, of in rows.items()
        if 0 < of.height <= _MOST_ESTIMATES and of["level"].n_unique() <= _MOST_LEVELS
    ]
    return {"fixed_effects": dict(small[:_MOST_EFFECTS])}


def model_overview(
    job: Job, data: Data, matrices: dict[str, Floats], fixed: Estimates | None
) -> dict[str, Any]:
    model, sample = job.model, sample_records(job, data)
    return {
        "variances": variances(model, data, sample, matrices),
        "variance_curves": variance_curves(model, data, sample, matrices),
        "fixed_curves": fixed_curves(model, data, fixed) if fixed else [],
    }


def _animals(
    model: ModelFile, data: Data, values: AnimalValues, listing: Listing
) -> dict[str, Any]:
    outputs, ranked, ranges = model.genetic_outputs, listing.columns.ranked, listing.ranges
    years, year_of = birth_years(data, model.spec.pedigree.date_format)
    shown = data.animals.shown
    ends = {
        name: {end: shown[at] for end, at in ranges[name].extremes().items()} for name in ranked
    }
    sires = shown[listing.listed_sires]
    extremes = [rows for of in ends.values() for rows in of.values()]
    chosen = np.unique(np.concatenate([sires, *extremes]))
    known = dict(zip(chosen.tolist(), _identities(data, chosen), strict=True))
    further = {name: column[chosen] for name, column in listing.further.items()}
    of_chosen = listing.columns.of(values.coordinates.take(chosen), further)

    def columns(rows: Ints) -> dict[str, Floats]:
        return {name: column[np.searchsorted(chosen, rows)] for name, column in of_chosen.items()}

    def ranking(name: str, rows: Ints) -> list[dict[str, Any]]:
        few = len(outputs) <= _MOST_SIDE_BY_SIDE
        beside = outputs * few + listing.columns.indexes[:_MOST_INDEXES_BESIDE]
        wanted = {*beside, name, f"{name}_reliability", f"{name}_scaled", "inbreeding"}
        found = {n: pl.Series(c, nan_to_null=True) for n, c in columns(rows).items() if n in wanted}
        return [
            known[row]
            | {"born": [*years, None][cohort], "values": {n: c[k] for n, c in found.items()}}
            for k, (row, cohort) in enumerate(zip(rows.tolist(), year_of(rows), strict=True))
        ]

    def sire_list() -> dict[str, Any]:
        """By column, which takes less room."""
        found, ending = columns(sires), "_scaled" if model.spec.scale else ""
        rated = ranked if len(ranked) <= _MOST_SIDE_BY_SIDE else ranked[:1]
        rated = [name for name in rated if f"{name}_reliability" in found]
        return {
            "count": listing.sires,
            "listed": [known[row] for row in sires.tolist()],
            "born": [[*years, None][cohort] for cohort in year_of(sires)],
            "values": {name: found[name + ending].tolist() for name in ranked},
            "reliabilities": {n: found[f"{n}_reliability"].round(4).tolist() for n in rated},
        }

    highest = {name: ends[name]["highest"] for name in outputs}
    best = {name: ([known[r]["animal"] for r in at], columns(at)) for name, at in highest.items()}
    counts, born = listing.counts, listing.counts["inbreeding"].sizes
    return {
        "animal_curves": animal_curves(model, data, best),
        "distributions": {name: of.distribution(ranges[name]) for name, of in counts.items()},
        "trends": {
            "years": years,
            "animals": born[:-1].tolist(),
            "undated": int(born[-1]),
            "means": {name: of.trend() for name, of in counts.items()},
        },
        "sires": sire_list(),
        "top": {
            name: {end: ranking(name, rows) for end, rows in of.items()}
            for name, of in ends.items()
        },
    }


def data_overview(job: Job, data: Data) -> dict[str, Any]:
    """The part that needs no solution, for the report of any command."""
    model, census = job.model, data.census
    levels = {}
    for effect in (*model.fixed, *model.random):
        if column := data.columns.column(effect):
            used = census.in_use(column, effect)
            levels[effect.name] = {
                "levels": int(np.count_nonzero(used)),
                "single": int(np.count_nonzero(used & (census.counts[column] == 1))),
            }
    return {
        "pedigree": _pedigree(data),
        "records": {
            "used": census.records,
            "empty": census.empty,
            "animals": int(np.count_nonzero(census.counts["animal"])) * bool(model.genetic),
        },
        "observations": {t: vars(census.moments[f"y{j}"]) for j, t in enumerate(model.traits)},
        "levels": levels,
        "problems": _problems(job),
    }


def _slices(data: Data) -> Iterator[slice]:
    """The animals' rows, which follow the groups'."""
    for start in range(len(data.animals.groups), len(data.animals.code), _SLICE_ROWS):
        yield slice(start, start + _SLICE_ROWS)


def _pedigree(data: Data) -> dict[str, Any]:
    animals, groups = data.animals, len(data.animals.groups)
    is_sire, is_dam = np.zeros((2, len(animals.code) + 1), np.bool_)  # the last is for -1
    both = founders = 0
    reach = np.zeros(len(_INBREEDING_CLASSES) + 1, np.int64)
    for rows in _slices(data):
        sire, dam, inbred = animals.sire[rows], animals.dam[rows], animals.inbreeding[rows]
        if not (named := animals.named(rows)).all():
            # An unnamed dam is as well known as her sire.
            sire, dam, inbred = sire[named], animals.sire[dam[named]], inbred[named]
            dam[animals.dam[rows][named] < groups] = -1
            is_sire[dam] = True
        else:
            is_dam[dam] = True
        is_sire[sire] = True
        both += int(np.count_nonzero(np.minimum(sire, dam) >= groups))
        founders += int(np.count_nonzero(np.maximum(sire, dam) < groups))
        reach += [np.count_nonzero(inbred >= bound) for bound in (1e-12, *_INBREEDING_CLASSES)]
    return {
        "animals": (count := len(animals.shown)),
        "both_parents": both,
        "founders": founders,
        "sires": int(np.count_nonzero(is_sire[groups:-1])),
        "dams": int(np.count_nonzero(is_dam[groups:-1])),
        "groups": groups,
        "inbreeding_bounds": list(_INBREEDING_CLASSES),
        "inbreeding_classes": (-np.diff([count, *reach, 0])).tolist(),
    }


def _identities(data: Data, chosen: Ints) -> list[dict[str, Any]]:
    """Who the animals in the sorted rows `chosen` are, and what their values rest on."""
    animals = data.animals
    wanted, offspring = np.zeros(len(animals.code) + 1, np.bool_), np.zeros(len(chosen), np.int64)
    wanted[chosen] = True
    for rows in _slices(data):
        sire, dam = animals.sire[rows], animals.dam[rows]
        parents = np.concatenate([sire[wanted.take(sire)], dam[wanted.take(dam) & (dam != sire)]])
        offspring += np.bincount(np.searchsorted(chosen, parents), minlength=len(chosen))

    dam = animals.dam[chosen]
    dam = np.where((dam < 0) | animals.named(dam), dam, animals.sire[dam])  # or her sire
    family = np.concatenate([chosen, animals.sire[chosen], dam])
    nobody = (family < len(animals.groups)) | ~animals.named(family)
    names = data.books[ANIMAL_BOOK].take(
        animals.code[np.where(nobody, len(animals.groups), family)]
    )
    names, count = names.set(pl.Series(nobody), None), len(chosen)
    frame = pl.DataFrame(
        {
            "animal": names[:count],
            "sire": names[count : 2 * count],
            "dam": names[2 * count :],
            "records": data.census.counts["animal"][animals.code[chosen]],
            "offspring": offspring,
        }
    )
    return frame.with_columns(map(_clipped, ("animal", "sire", "dam"))).to_dicts()


def _clipped(name: str, most: int = _LONGEST_ID) -> pl.Expr:
    text = pl.col(name)
    short = text.str.len_chars() <= most
    return pl.when(short).then(text).otherwise(text.str.head(most) + "…")


def _problems(job: Job) -> list[dict[str, Any]]:
    """The commonest kinds, each with its first rows. One stored list is read at a time."""

    def by_kind(groups: pl.DataFrame) -> pl.DataFrame:
        first = pl.col("examples").explode().head(_EXAMPLES)
        return groups.group_by("kind", maintain_order=True).agg(pl.col("rows").sum(), first)

    example = pl.struct("file", "row", _clipped("animal"), _clipped("reason", _LONGEST_REASON))
    pieces = [
        pl.DataFrame(job.store.table(file))
        .group_by(kind="reason", maintain_order=True)
        .agg(rows=pl.len().cast(pl.Int64), examples=example.head(_EXAMPLES))
        .with_columns(pl.col("kind").str.extract(_KIND, 0).str.head(_LONGEST_REASON))
        .pipe(by_kind)
        for file in job.problems
        if file.rows
    ]
    if not pieces:
        return []
    reasons = by_kind(pl.concat(pieces)).sort("rows", descending=True, maintain_order=True)
    return reasons.head(_MOST_REASONS).to_dicts()
