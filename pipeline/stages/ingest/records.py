"""What a batch of records becomes.

The columns are `row`, `animal`, `pattern` (a bit for each observed trait), `y0`, `y1`, ... with
NaN in the gaps, level codes `c0`, ... and covariates `x0`, .... A weighted record has `weight`,
and `s0`, `s1`, ... if that differs by trait.
`foster` and `grandsire` are the codes of the relatives that a record names. A plain mixed model has
no animals, so all its records are of one that is never shown. A categorical or censored trait j
also has `kj`: its category from 0, or 0 if it is censored, and -1 where there is no such limit.
With external proofs, `external` is -1, since those alone have a source.
"""

from collections.abc import Mapping
from dataclasses import astuple
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import polars as pl

from canonblup.io.model.file import Effect, ModelFile
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.io.tables.reader import Batch, Wanted
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.model.covariates import EXTERNAL
from canonblup.solvers.model.residual import observed
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, HIDDEN, book_name, combined
from canonblup.stages.ingest.limits import Limits, limit_column
from canonblup.stages.ingest.lookalikes import missing_codes
from canonblup.stages.ingest.problems import problems
from canonblup.stages.ingest.reading import Clean, animals_in, dated_columns

FOSTER, GRANDSIRE = "foster", "grandsire"


class RecordCleaner:
    table = "records"

    def __init__(self, model: ModelFile) -> None:
        self._model, self._spec = model, model.spec.records
        genetic, residual = model.spec.genetic, model.spec.residual
        own = {(self._spec.animal,): "animal"} if model.genetic else {}
        sets = {effect.columns for effect in (*model.fixed, *model.random) if effect.columns}
        sets |= {(residual.by,)} if residual.by and not residual.breaks else set()
        sets |= {tuple(model.spec.heterogeneity.columns)} if model.spec.heterogeneity else set()
        others = sorted(sets - own.keys())
        self.classes = own | {columns: f"c{k}" for k, columns in enumerate(others)}
        named = {FOSTER: genetic.dam, GRANDSIRE: genetic.maternal_grandsire}
        self.relatives = {stored: name for stored, name in named.items() if name}
        self.book_of = dict.fromkeys(("animal", *self.relatives), ANIMAL_BOOK) | {
            self.classes[columns]: book_name(self.table, columns) for columns in others
        }
        self.books = list(dict.fromkeys(self.book_of.values()))
        self._curved = {name for curve in model.spec.curve.values() for name in curve.read}
        regressed = {effect.covariate for effect in model.fixed if effect.covariate}
        broken = {residual.by} if residual.by and residual.breaks else set()
        covariates = sorted(regressed | self._curved | broken)
        self.covariates = {name: f"x{k}" for k, name in enumerate(covariates)}
        # The stored column that tells a record's residual class.
        self.residual = (
            self.covariates[residual.by]
            if residual.by and residual.breaks
            else self.classes.get((residual.by or "",))
        )
        # The stored column of each trait and covariate.
        self.numeric = self.covariates | {name: f"y{j}" for j, name in enumerate(model.traits)}
        weight, self._limits = filter(None, model.weights), Limits(model)
        measured = [name for j, name in enumerate(model.traits) if j not in model.categories]
        classes = {column for columns in others for column in columns} | self._limits.columns
        self.wanted = Wanted(
            ids=tuple(dict.fromkeys([*(name for (name,) in own), *self.relatives.values()])),
            classes=tuple(sorted(classes)),
            numbers=tuple(dict.fromkeys([*measured, *covariates, *weight])),
            missing=tuple(self._spec.missing),
            unknown=model.unknown_animals,
            section="records",
        )
        self.dated = dated_columns(self.wanted)

    def column(self, effect: Effect) -> str | None:
        """The stored column that holds an effect's level codes."""
        return self.classes.get(effect.columns)

    @property
    def recipe(self) -> Any:
        model = self._model
        needs = [(e.name, e.columns, e.covariate, e.traits) for e in model.fixed]
        curves = [(e.curve, e.traits) for e in model.curved]
        ranges = [(name, curve.read, curve.bounds) for name, curve in model.spec.curve.items()]
        return (
            self._spec.reading,
            self._model.traits,
            astuple(self.wanted),
            (needs, curves, ranges, self.residual, self.relatives),
            self.book_of,
            (model.categories, model.censoring, bool(model.spec.external)),
        )

    def clean(self, batch: Batch, file: str) -> Clean:
        traits, animal = self._model.traits, animals_in(batch, self._spec.animal)
        faults: list[Fault] = []
        observations, limits = self._limits.read(batch, file, faults)
        pattern = np.zeros(len(batch.rows), np.int64)
        for j, values in enumerate(observations):
            pattern |= (~np.isnan(values)).astype(np.int64) << j
        facts: dict[str, Any] = {"empty": int(np.count_nonzero(pattern == 0))}
        labels = {
            name: animal if name == "animal" else combined([batch.classes[c] for c in columns])
            for columns, name in self.classes.items()
        }
        labels = {"animal": animal if self._model.genetic else animal.fill_null(HIDDEN)} | labels
        labels |= {stored: batch.ids[name] for stored, name in self.relatives.items()}

        found = []
        for lacking, mask, reason in self._gaps(batch, labels):
            lost = pattern & mask * lacking
            if len(at := np.flatnonzero(lost)):
                kinds, kind = np.unique(lost[at], return_inverse=True)
                names = [", ".join(n for j, n in enumerate(traits) if k >> j & 1) for k in kinds]
                reasons = pl.Series([f"{reason}: {name} set aside" for name in names]).gather(kind)
                found.append(problems(file, batch.rows[at], animal.gather(at), reasons))
                pattern &= ~lost

        used = pattern != 0
        columns: dict[str, Any] = {"row": batch.rows, "pattern": pattern}
        for j, values in enumerate(observations):
            columns[f"y{j}"] = np.where(pattern >> j & 1, values, np.nan) if found else values
        for j, codes in limits.items():
            columns[limit_column(j)] = np.where(pattern >> j & 1, codes, np.int32(-1))
        columns |= {stored: batch.numbers[name] for name, stored in self.covariates.items()}
        if self._spec.weight:
            columns |= self._weights(batch, pattern, file, faults)
        if self._model.spec.external:
            columns.setdefault("weight", np.ones(len(pattern)))
            columns[EXTERNAL] = np.full(len(pattern), -1, np.int32)
        if not used.all():
            columns = {name: column[used] for name, column in columns.items()}
            labels = {name: column.filter(used) for name, column in labels.items()}
        facts |= summarise(columns)
        facts["codes"] = [
            (name, code, int(np.count_nonzero(at)), int(columns["row"][at.argmax()]))
            for name, stored in self.numeric.items()
            if name not in self._curved  # a curve's range or its own zeros say what is meant
            if name in self.wanted.numbers
            for code in missing_codes(columns[stored], name not in traits)
            for at in [columns[stored] == code]
        ]
        coded = {name: (self.book_of[name], column) for name, column in labels.items()}
        return Clean(columns, coded, found, facts, faults=faults)

    def _weights(
        self, batch: Batch, pattern: Ints, file: str, faults: list[Fault]
    ) -> dict[str, Floats]:
        """Trait j has the weight `weight` s_j^2, where `weight` is the geometric mean over the
        record's observed traits."""
        names, logs = self._model.weights, np.zeros((len(self._model.weights), len(pattern)))
        for name in filter(None, dict.fromkeys(names)):
            traits, weight = [j for j, of in enumerate(names) if of == name], batch.numbers[name]
            needed = pattern & sum(1 << j for j in traits) != 0
            if len(bad := np.flatnonzero(needed & ~(weight > 0))):
                faults.append(self._weight_fault(file, name, batch.rows[bad], weight[bad]))
            if not self._model.weights_differ:
                return {"weight": weight}
            logs[traits] = np.log(np.where(weight > 0, weight, 1.0))
        seen = observed(pattern, len(names)).T
        mean = np.sum(seen * logs, axis=0) / np.maximum(seen.sum(axis=0), 1)
        scales = np.exp(seen * (logs - mean) / 2)
        return {"weight": np.exp(mean)} | {f"s{j}": scale for j, scale in enumerate(scales)}

    def _weight_fault(self, file: str, name: str, rows: Ints, weights: Floats) -> Fault:
        examples = [
            f"{file}, row {row}: the weight {name!r} is "
            + ("missing" if np.isnan(weight) else f"{weight:g}")
            for row, weight in zip(rows[:EXAMPLES], weights, strict=False)
        ]
        remedy = "A weight must be positive: correct it, or remove the record."
        return Fault("record(s) without a usable weight", len(rows), examples, remedy)

    def _gaps(self, batch: Batch, labels: dict[str, pl.Series]) -> list[tuple[Any, int, str]]:
        """The rows that lack something, the traits that need it, and the reason."""
        model, every = self._model, (1 << len(self._model.traits)) - 1
        needs = [("animal", every, "no animal ID")]
        needs += [
            (column, effect.mask, f"no level of the fixed effect {effect.name!r}")
            for effect in model.fixed
            if (column := self.column(effect))
        ]
        numbers = [(effect.covariate, effect.mask) for effect in model.fixed if effect.covariate]
        if by := model.spec.residual.by:
            if model.spec.residual.breaks:
                numbers.append((by, every))
            else:
                needs.append((self.classes[by,], every, f"no residual class in {by!r}"))
        gaps = [
            (labels[column].is_null().to_numpy(), mask, reason)
            for column, mask, reason in needs
            if labels[column].has_nulls()
        ]
        for name, curve in model.spec.curve.items():
            mask = reduce(or_, (effect.mask for effect in model.curved if effect.curve == name))
            numbers += [(column, mask) for column in curve.read]
            if curve.bounds:
                x, (low, high) = batch.numbers[curve.read[0]], curve.bounds
                reason = f"{curve.covariate!r} is outside {low:g} to {high:g}, the curve's range"
                gaps.append(((x < low) | (x > high), mask, reason))
        return gaps + [
            (np.isnan(batch.numbers[name]), mask, f"no value of the covariate {name!r}")
            for name, mask in numbers
        ]


def summarise(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The facts of a part's traits, covariates and weights."""
    return {
        "moments": {name: _moments(of) for name, of in columns.items() if name[0] in "xyw"},
        "ranges": {name: _range(of) for name, of in columns.items() if name[0] in "xy"},
    }


def _moments(values: Floats) -> tuple[int, float, float]:
    """The count, the mean and the sum of squared deviations."""
    known = values[~np.isnan(values)]
    mean = float(known.mean()) if len(known) else 0.0
    return len(known), mean, float(np.square(known - mean).sum())


def _range(values: Floats) -> list[float | None]:
    ends = (float(end.reduce(values, initial=np.nan)) for end in (np.fmin, np.fmax))
    return [None if np.isnan(end) else end for end in ends]
