"""What a batch of pedigree rows becomes: `row`, `animal`, `sire`, `dam`, and coded attributes.

In a pedigree of sires and maternal grandsires, each animal gets an unnamed dam, with a row.
"""

import json
from dataclasses import astuple
from typing import Any

import numpy as np
import polars as pl

from canonblup.io.model.file import ModelFile
from canonblup.io.tables.condition import Condition
from canonblup.io.tables.faults import Fault
from canonblup.io.tables.reader import Batch, Wanted
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, HIDDEN, book_name, combined
from canonblup.stages.ingest.problems import problems
from canonblup.stages.ingest.reading import Clean, animals_in, dated_columns

ROLES = ("animal", "sire", "dam")
UNNAMED = "unnamed"  # the attribute that marks those dams
IN_BASE = "true"  # the attribute `base` of an animal for which base.where holds
BIRTH_COLUMNS = ("born", "birth_year", "birthyear", "byear", "yob", "birth_date", "dob", "year")


class PedigreeCleaner:
    table = "pedigree"

    def __init__(self, model: ModelFile) -> None:
        self._spec = spec = model.spec.pedigree
        self._required = {"group": spec.group_by} if spec.group_by else {}
        base = model.spec.base
        if base and base.column:
            self._required["base"] = [base.column]
        self._where = base.where if base else None
        # The codebook of each attribute. Birth dates are read, if there are any, for the trends.
        self.attributes = {"born": book_name("born", ())} | {
            name: book_name(self.table, columns) for name, columns in self._required.items()
        }
        if self._where:
            self.attributes["base"] = book_name("base", ())
        if spec.maternal_grandsire:
            self.attributes[UNNAMED] = book_name(UNNAMED, ())
        self.books = [ANIMAL_BOOK, *self.attributes.values()]
        self._columns = {
            role if role in ROLES else "dam": name for role, name in spec.columns.items()
        }
        unknown = [c for c in (*model.unknown_animals, *spec.missing) if c not in spec.groups]
        # A row of the animal 0 must be seen before it is dropped.
        self._watch_zero = "0" in unknown and spec.unknown is None and "0" not in spec.missing
        classes = [column for columns in self._required.values() for column in columns]
        if self._where:
            classes += [c for c in Condition(self._where).columns if c not in spec.columns.values()]
        self.wanted = Wanted(
            ids=tuple(self._columns.values()),
            classes=tuple(dict.fromkeys(classes)),
            optional=BIRTH_COLUMNS,
            missing=tuple(spec.missing),
            unknown=tuple(code for code in unknown if not (self._watch_zero and code == "0")),
            remedies={
                name: f'If the pedigree has no {role}s, set {role} = "" in [pedigree].'
                for role, name in spec.columns.items()
                if role in ("sire", "dam")
            },
        )
        self.dated = dated_columns(self.wanted)

    @property
    def recipe(self) -> Any:
        return self._spec.reading, astuple(self.wanted), self.attributes, self._where

    def clean(self, batch: Batch, file: str) -> Clean:
        clean = self._as_written(batch, file)
        return self._with_dams(clean) if self._spec.maternal_grandsire else clean

    def _with_dams(self, clean: Clean) -> Clean:
        """So far the dam's column holds her sire. Her unknown parents are grouped as her son's."""
        own = {name: labels for name, (_, labels) in clean.labels.items()}
        dams, nobody = f"{HIDDEN}dam of " + own["animal"], own["animal"].clear(len(own["animal"]))
        of_dams = {"animal": dams, "sire": own["dam"], "group": own.get("group", nobody)}
        own |= {"dam": dams, UNNAMED: nobody}
        of_dams[UNNAMED] = nobody.fill_null(UNNAMED)
        clean.labels = {
            name: (
                self.attributes.get(name, ANIMAL_BOOK),
                pl.concat([of, of_dams.get(name, nobody)]),
            )
            for name, of in own.items()
        }
        clean.columns["row"] = np.tile(clean.columns["row"], 2)
        return clean

    def _as_written(self, batch: Batch, file: str) -> Clean:
        ids = {role: animals_in(batch, self._columns.get(role, "")) for role in ROLES}
        faults = []
        if self._watch_zero:
            zero = {role: column.eq_missing("0") for role, column in ids.items()}
            faults = self._animal_zero(batch, file, zero)
            ids = {
                role: c.set(zero[role], None) if zero[role].any() else c for role, c in ids.items()
            }
        labels = {role: (ANIMAL_BOOK, column) for role, column in ids.items()}
        for name, columns in self._required.items():
            labels[name] = self.attributes[name], combined([batch.classes[c] for c in columns])
        if self._where:
            known = batch.classes | {name: ids[role] for role, name in self._columns.items()}
            condition, form = Condition(self._where, "base.where"), self._spec.date_format
            verdicts = condition.verdicts(known, file, batch.rows, form)
            labels["base"] = self.attributes["base"], verdicts.cast(pl.String)
        if born := next((name for name in BIRTH_COLUMNS if name in batch.classes), None):
            labels["born"] = self.attributes["born"], batch.classes[born]

        if not ids["animal"].has_nulls():
            return Clean({"row": batch.rows}, labels)
        named = ids["animal"].is_not_null()
        lost = ~named & (ids["sire"].is_not_null() | ids["dam"].is_not_null())
        reason = "pedigree row without an animal ID: ignored"
        return Clean(
            {"row": batch.rows[named.to_numpy()]},
            {name: (book, column.filter(named)) for name, (book, column) in labels.items()},
            [
                problems(
                    file, batch.rows[lost.to_numpy()], pl.Series([None] * int(lost.sum())), reason
                )
            ],
            faults=faults,
        )

    def _animal_zero(self, batch: Batch, file: str, zero: dict[str, pl.Series]) -> list[Fault]:
        """A row 0, 0, 0 is a placeholder. With other codes for its parents, 0 is an animal."""
        rows = batch.rows[(zero["animal"] & ~zero["sire"] & ~zero["dam"]).to_numpy()]
        if not len(rows):
            return []
        codes = json.dumps(self._spec.missing or ["NA"])
        place = f"{file}, row {rows[0]}: the animal '0' has a row, but 0 means an unknown animal"
        remedy = (
            f"If it is an animal, set unknown = {codes} in [pedigree], with all codes for an "
            "unknown parent. If it is none, add \"0\" to 'missing' there."
        )
        if self._spec.missing:
            return [Fault("row(s) of the animal '0'", 1, [place], remedy)]
        batch.notes.warnings.append(f"{place}, so it is left out. {remedy}")
        return []
