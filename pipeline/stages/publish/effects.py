"""The table of all solutions but the breeding values, in the user's units."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from canonblup.io.model.file import GROUP_EFFECT, Effect, ModelFile
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.covariates import EXTERNAL
from canonblup.stages.ingest.codebook import as_shown
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System
from canonblup.stages.publish.animals import SLICE_ROWS, AnimalValues
from canonblup.stages.publish.fixed import Estimates, by_code, observed_levels, source_means, unpaid
from canonblup.stages.solve.solutions import Solutions

_SCHEMA = pa.schema(
    {"effect": pa.string(), "level": pa.string(), "trait": pa.string(), "estimate": pa.float64()}
)


def effect_tables(
    file: ModelFile,
    data: Data,
    system: System,
    solved: Solutions,
    values: AnimalValues,
    fixed: Estimates,
) -> Iterator[Any]:
    """Arrow tables, beginning with the `fixed_tables`. All tasks are done before the first, so a
    thread may take them."""
    every, scale, lasting = tuple(range(len(file.traits))), values.scale, []
    if file.permanent:
        rows = data.row_of[data.census.levels("animal", file.permanent)]
        lasting = values.coordinates.labelled(rows)

    def pieces(effect: Effect) -> Iterator[tuple[pl.Series, Floats]]:
        if effect is not file.permanent:
            codes, b = (
                data.census.levels(data.columns.column(effect), effect),
                system.block_of(effect),
            )
            yield level_labels(data, effect, codes), by_code(data, system, solved, b)[codes]
            return
        for coordinates, labels in lasting:
            estimates = coordinates.numbers(solved.width) @ system.lasting.T
            yield as_shown(pl.Series(labels.text())), estimates

    def random_tables(effect: Effect) -> Iterator[Any]:
        for labels, estimates in pieces(effect):
            acts = np.broadcast_to(np.isin(every * effect.terms, effect.traits), estimates.shape)
            yield from _long(effect.name, labels, file.labels(effect, every), estimates, acts)

    tables = [fixed_tables(file, data, fixed), *map(random_tables, file.random)]
    if data.sources:
        means = source_means(file, data, system, solved, scale.pinned + scale.base)
        known = data.census.seen[EXTERNAL][:, None] >> np.array(every) & 1 == 1
        names = pl.Series(list(file.spec.external))
        tables.append(_long(data.sources.name, names, file.traits, means, known))
    if count := len(data.animals.groups):
        groups = pl.Series([*data.animals.groups, "(origin)"])
        estimates = np.vstack([values.genetic(slice(count)).T, unpaid(file, data, scale.pinned)])
        tables.append(_long(GROUP_EFFECT, groups, scale.columns, estimates, np.isfinite(estimates)))
    return chain(*tables)


def fixed_tables(file: ModelFile, data: Data, fixed: Estimates) -> Iterator[Any]:
    """A level has no row for a trait on which it has no data."""
    yield _SCHEMA.empty_table()
    every = tuple(range(len(file.traits)))
    for effect in file.fixed:
        codes = data.census.levels(data.columns.column(effect), effect)
        labels, shown = (
            level_labels(data, effect, codes),
            observed_levels(data, effect, len(every))[codes],
        )
        if effect.curve:
            estimates = np.hstack(list(fixed[effect.name][:, codes]))
            names, shown = file.labels(effect, every), np.tile(shown, effect.terms)
            yield from _long(effect.name, labels, names, estimates, shown)
            continue
        for power, estimates in enumerate(fixed[effect.name], 1):
            level = labels + f"^{power}" if power > 1 else labels
            yield from _long(effect.name, level, file.traits, estimates[codes], shown)


def level_labels(data: Data, effect: Effect, codes: Ints) -> pl.Series:
    if column := data.columns.column(effect):
        return data.books[data.columns.book_of[column]].shown(codes)
    return pl.Series([effect.covariate or effect.curve or "mean"] * len(codes), dtype=pl.String)


def _long(
    effect: str, levels: pl.Series, traits: list[str], estimates: Floats, shown: Flags
) -> Iterator[Any]:
    step = max(2 * SLICE_ROWS // len(traits), 1)
    for start in range(0, len(levels), step):
        level, trait = np.nonzero(shown[start : start + step])
        columns = [
            pa.repeat(effect, len(level)),
            levels.slice(start, step).to_arrow().take(level).cast(pa.string()),
            pa.array(traits).take(trait),
            estimates[start + level, trait],
        ]
        yield pa.table(columns, schema=_SCHEMA)
