"""[heterogeneity]: scales each record's deviation from its fixed effects by its class's factor.

The stage turns chunks into chunks, so every command and method that follows sees scaled records.
It uses no covariance and no pedigree, so its work stands as long as the records do.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import listed
from canonblup.io.location import digest
from canonblup.io.model.file import Effect, ModelFile
from canonblup.io.model.heterogeneity import TABLE_COLUMNS, scaled_traits
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.scratch import text_buffers
from canonblup.io.store.store import Files
from canonblup.job.job import Job
from canonblup.job.memory import release_freed
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.numbering import hashes
from canonblup.solvers.model.class_variances import FOLDS, Squares, log_variances
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.residual import Classes
from canonblup.stages.ingest.codebook import JOINT
from canonblup.stages.prepare.chunks import ROLE
from canonblup.stages.prepare.class_squares import SUMS, Tally, class_squares
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.deviations import (
    VECTORS,
    FixedPart,
    Regressor,
    fit_fixed_part,
    over_chunks,
)

KIND = TABLE = "heterogeneity"
_GROUP_RECORDS = 12  # on average; smaller levels, such as litters, are no contemporary groups
_CURVE_STRATA = 10
_ODD, _LIMIT = 2.5, 5.0  # a factor, or its inverse, that gets a warning; and the largest
_BARS = 25
_CLASS_BYTES = 400  # for a class's label and row, and for the estimation of one trait


def equalise(job: Job, data: Data) -> Data:
    """With scaled chunks, and with the table of factors and its figures as `heterogeneity`."""
    model, store = job.model, job.store
    if not model.spec.heterogeneity:
        store.retain(KIND, [])
        return data
    effects = [replace(e, covariance=None) for e in (*model.fixed, *model.random, *model.genetic)]
    key = digest(
        [chunk.location.name for chunk in data.chunks],
        model.spec.model_dump(include={"heterogeneity", "curve"}),
        (repr(effects), scaled_traits(model), model.spec.genetic.sire_model),
        (model.spec.residual.by, model.spec.residual.breaks),
    )
    store.retain(KIND, [key])
    if not (entry := store.get(KIND, key)):
        with job.stage("heterogeneity"):
            entry = store.put(KIND, key, _scale(job, data))
            job.scratch.clear()
            store.commit()
            release_freed()
    job.warn(*entry.facts["warnings"])
    chunks = [
        replace(chunk, location=store.locate(file))
        for chunk, file in zip(data.chunks, entry.of(ROLE), strict=True)
    ]
    return replace(data, chunks=chunks, heterogeneity=Entry(entry.of(TABLE), entry.facts["traits"]))


class _ClassList(NamedTuple):
    """The classes that have records, sorted by their labels."""

    codes: Ints
    labels: pl.DataFrame  # with the user's columns
    herd: Ints
    period: Ints


class _Factors(NamedTuple):
    """Of one trait, for each class of the list."""

    records: Ints
    relative_sd: Floats  # by the class's own records; NaN if they leave no deviation
    factor: Floats


def _scale(job: Job, data: Data) -> Entry:
    model, tasks, spec = job.model, job.tasks, job.model.spec.heterogeneity
    assert spec
    column = data.columns.classes[tuple(spec.columns)]
    codes, subject = len(data.census.counts[column]), _subject(model, data, column)
    regressors = _regressors(model, data, column)
    batches = _batches(job, data, sum(regressor.levels for regressor in regressors), codes)
    classes, (fold_of,) = (
        _list_classes(data, column, spec.columns),
        tasks.keep(_folds(job, data, subject)),
    )

    found, scalings = dict[str, _Factors](), []
    for traits in batches:
        means = tuple(data.census.moments[f"y{j}"].mean for j in traits)
        fixed = FixedPart(regressors, traits, means, any(model.weights), model.weights_differ)
        fixed = fit_fixed_part(tasks, data.chunks, fixed)
        tally = Tally(fixed, column, subject, fold_of, _strata(model, data))
        by_code = np.ones((codes + 1, len(traits)))  # the last is for a record without a class
        for k, squares in enumerate(class_squares(tasks, data.chunks, tally, codes)):
            found[model.traits[traits[k]]] = factors = _estimate(squares, classes)
            by_code[classes.codes, k] = factors.factor
        (kept,) = tasks.keep(by_code)
        scalings.append((replace(fixed, inverse_diagonal=None), kept))

    task = partial(_write_scaled, job.store.files, column, scalings)
    files = list(over_chunks(tasks, "scale-records", data.chunks, None, task))
    files.append(job.store.write(TABLE, (_rows(classes, *of).to_arrow() for of in found.items())))
    warnings = [text for name, of in found.items() for text in _doubts(classes, name, of)]
    return Entry(
        files, {"traits": {name: _figures(of) for name, of in found.items()}, "warnings": warnings}
    )


def _batches(job: Job, data: Data, equations: int, classes: int) -> list[tuple[int, ...]]:
    """As many traits at once as the memory holds, which changes no result."""
    traits = scaled_traits(job.model)
    lasting = _CLASS_BYTES * classes + 8 * len(traits) * (equations + 4 * classes)
    each = 8 * (VECTORS * equations + SUMS * classes)
    taken = job.budget.usable - data.room
    spare = job.budget.require(
        taken + lasting + each, f"The {classes:,} classes of [heterogeneity]"
    )
    most = 1 + spare // (2 * each + 1)  # the other half is for the tasks
    return [traits[start : start + most] for start in range(0, len(traits), most)]


def _contemporaries(model: ModelFile, data: Data) -> list[Effect]:
    """The random effects that are groups within a herd."""
    assert model.spec.heterogeneity
    herd, census = model.spec.heterogeneity.columns[0], data.census
    return [
        effect
        for effect in model.random
        if effect.is_class and herd in effect.columns
        if census.in_use(data.columns.column(effect), effect).sum()
        <= census.records / _GROUP_RECORDS
    ]


def _regressors(model: ModelFile, data: Data, column: str) -> tuple[Regressor, ...]:
    """The fixed effects, random contemporary groups, and the classes unless these divide them."""
    assert model.spec.heterogeneity
    found, unmeaned = [], (1 << len(model.traits)) - 1
    for effect in (*model.fixed, *_contemporaries(model, data)):
        stored = data.columns.column(effect)
        regressor = partial(Regressor, stored, len(data.census.in_use(stored, effect)))
        if effect.is_class:
            found.append(regressor(effect.mask))
            unmeaned &= (
                ~effect.mask if {*model.spec.heterogeneity.columns} <= {*effect.columns} else -1
            )
        for regression in data.regressions.get(effect.name, ()):
            found += [regressor(power.traits, power) for power in regression.powers]
        for curve in data.fixed_curves.get(effect.name, ()):
            found += [regressor(of.traits, of) for of in curve.columns]
    means = Regressor(column, len(data.census.counts[column]), unmeaned)
    return (*found, means) if unmeaned else tuple(found)


def _strata(model: ModelFile, data: Data) -> tuple[Classes, ...]:
    found = [data.classes] if data.classes else []
    for name in dict.fromkeys(e.curve for e in (*model.genetic, *model.random) if e.curve):
        if bounds := model.spec.curve[name].bounds:
            breaks = np.linspace(*bounds, _CURVE_STRATA + 1)[1:-1]
            found.append(Classes(data.curves[name].columns[0], breaks=tuple(breaks)))
    return tuple(found)


def _subject(model: ModelFile, data: Data, column: str) -> str:
    """The stored column whose levels have repeated records: the animal or, where that is a sire or
    there is none, the random effect with the most levels."""
    if model.genetic and not model.spec.genetic.sire_model:
        return "animal"
    groups = _contemporaries(model, data)
    stored = [data.columns.column(effect) or "" for effect in model.random if effect not in groups]
    stored += ["animal"] * bool(model.genetic)
    return max(stored, key=lambda name: len(data.census.order[name]), default=column)


def _folds(job: Job, data: Data, subject: str) -> Ints:
    """By code. They follow from the labels, and not from the rows' order or earlier runs."""
    files = data.books[data.columns.book_of[subject]].files
    task, rows = partial(_folds_of, job.store.files), [file.rows for file in files]
    return np.concatenate([*job.tasks.in_groups("folds", task, files, rows), np.zeros(1, np.int8)])


def _folds_of(files: Files, labels: File) -> Ints:
    offsets, text = text_buffers(files.table(labels)["label"].combine_chunks())
    offsets.flags.writeable = text.flags.writeable = False  # the kernel is compiled for these
    return (hashes(text, offsets) % FOLDS).astype(np.int8)


def _list_classes(data: Data, column: str, names: list[str]) -> _ClassList:
    codes = data.census.order[column]
    labels = data.books[data.columns.book_of[column]].take(codes).cast(pl.String)
    order = labels.arg_sort().to_numpy()
    labels = labels.gather(order)
    herd, period = (
        of.fill_null("").rank("dense").to_numpy().astype(np.int64) - 1
        for of in labels.str.splitn(JOINT, 2).struct.unnest()
    )
    frame = labels.str.splitn(JOINT, len(names)).struct.rename_fields(names).struct.unnest()
    return _ClassList(codes[order], frame, herd, period)


def _estimate(squares: Squares, classes: _ClassList) -> _Factors:
    """The factors' geometric mean over the records is 1, so the trait keeps its scale."""
    squares = Squares(*(of[classes.codes] for of in squares))
    records, freedom = squares.records, squares.freedom.sum(axis=1)
    logs = log_variances(squares, classes.herd, classes.period)
    typical = records @ logs / max(records.sum(), 1)
    mean_square = np.divide(
        squares.sums.sum(axis=1), freedom, out=np.full(len(logs), np.nan), where=freedom > 0
    )
    factor = np.clip(np.exp((typical - logs) / 2), 1 / _LIMIT, _LIMIT)
    return _Factors(records.astype(np.int64), np.sqrt(mean_square / np.exp(typical)), factor)


def _write_scaled(
    files: Files, column: str, scalings: list[tuple[FixedPart, Any]], columns: Columns
) -> File:
    scaled = dict(columns)
    for fixed, by_code in scalings:
        changes = (np.asarray(by_code)[columns[column]] - 1) * fixed.deviations(
            fixed.design(columns)
        )
        for j, change in zip(fixed.traits, changes.T, strict=True):
            scaled[f"y{j}"] = columns[f"y{j}"] + change
    return files.write(ROLE, [scaled])


def _rows(classes: _ClassList, trait: str, found: _Factors) -> pl.DataFrame:
    values: list[pl.Expr | pl.Series] = [pl.lit(trait)]
    values += [pl.Series(of, nan_to_null=True) for of in found]
    named = dict(zip(TABLE_COLUMNS, values, strict=True))
    return classes.labels.with_columns(**named).filter(found.records > 0)


def _figures(found: _Factors) -> dict[str, Any]:
    """For the summary, with a histogram for the report."""
    factors = found.factor[found.records > 0]
    if not len(factors):
        return {"classes": 0}
    low, high = float(factors.min()), float(factors.max())
    counts, edges = np.histogram(factors, _BARS, (min(low, 0.95), max(high, 1.05)))
    return {
        "classes": len(factors),
        "lowest": low,
        "highest": high,
        "spread": float(np.log(factors).std()),
        "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
    }


def _doubts(classes: _ClassList, trait: str, found: _Factors) -> list[str]:
    odd = (found.records > 0) & (np.abs(np.log(found.factor)) > np.log(_ODD))
    if not odd.any():
        return []
    names = classes.labels.filter(odd).head(3).select(pl.concat_str(pl.all(), separator=":"))
    examples = listed(names.to_series().to_list())
    return [
        f"The SD of {trait!r} is over {_ODD:g} times the usual one, or as far below it, in "
        f"{odd.sum():,} class(es) of [heterogeneity], such as {examples}. They are scaled, by "
        f"{_LIMIT:g} at most. Look there for another unit, for gross errors, or "
        "for one value that stands in for missing ones."
    ]
