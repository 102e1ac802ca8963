"""What a batch of pedigree rows becomes: `row`, `animal`, `sire`, `dam`, and coded attributes."""

from dataclasses import astuple
from typing import Any

import polars as pl

from canonblup.ingest.codebook import ANIMAL_BOOK, book_name, combined
from canonblup.ingest.parts import Clean
from canonblup.ingest.problems import problems
from canonblup.io.model_file import ModelFile
from canonblup.io.tables.labels import UNKNOWN_ANIMAL
from canonblup.io.tables.reader import Batch, Wanted

ROLES = ("animal", "sire", "dam")
BIRTH_COLUMNS = ("born", "birth_year", "birthyear", "byear", "yob", "birth_date", "dob", "year")


class PedigreeCleaner:
    table = "pedigree"

    def __init__(self, model: ModelFile) -> None:
        self._spec = spec = model.spec.pedigree
        self._required = {"group": spec.group_by} if spec.group_by else {}
        if model.spec.base:
            self._required["base"] = [model.spec.base.column]
        # The codebook of each attribute. Birth dates are read, if there are any, for the trends.
        self.attributes = {"born": book_name("born", ())} | {
            name: book_name(self.table, columns) for name, columns in self._required.items()
        }
        self.books = [ANIMAL_BOOK, *self.attributes.values()]
        self.wanted = Wanted(
            ids=(spec.animal, spec.sire, spec.dam),
            classes=tuple(dict.fromkeys(c for names in self._required.values() for c in names)),
            optional=BIRTH_COLUMNS,
            missing=tuple(spec.missing),
            unknown=tuple(c for c in (*UNKNOWN_ANIMAL, *spec.missing) if c not in spec.groups),
        )

    @property
    def recipe(self) -> Any:
        later = {"inbreeding", "groups", "group_variance", "repair"}
        return self._spec.model_dump(exclude=later), astuple(self.wanted), self.attributes

    def clean(self, batch: Batch, file: str) -> Clean:
        ids = {role: batch.ids[name] for role, name in zip(ROLES, self.wanted.ids, strict=True)}
        labels = {role: (ANIMAL_BOOK, column) for role, column in ids.items()}
        for name, columns in self._required.items():
            labels[name] = self.attributes[name], combined([batch.classes[c] for c in columns])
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
        )
