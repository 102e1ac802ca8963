"""Solutions in the store: the last run's, or a checkpoint. They are kept by code, with the loading
that gives them meaning, so they can start a run with other animals, covariances or options."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Store
from canonblup.solvers.iteration.coarse import all_fixed_are_small
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.kernels.threads import Threads
from canonblup.solvers.model.covariates import Power
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.pedigree.genes import inherit
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.ingest.genotypes import MARKER_BOOK
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System

KIND = ROLE = "solutions"
_GENOTYPED = "genotyped"  # the role of a last file
_FILE_ROWS = 250_000
_WILD = 10.0


class Start(NamedTuple):
    origin: str
    condition: float  # as last seen


@dataclass(frozen=True)
class Saved:
    store: Store
    threads: Threads
    system: System
    data: Data
    traits: list[str]
    problem: str  # a digest of the inputs, the model and the options

    def _blocks(self) -> Iterator[tuple[int, str, Ints]]:
        """Each block that has codes, with a name that lasts between runs."""
        books, kept, animals = self.data.books, self.system.kept, self.data.animals
        yield (
            ANIMALS,
            books[ANIMAL_BOOK].lineage,
            animals.code if kept is None else animals.code[kept],
        )
        for b, source in self.system.sources.items():
            column, effect = source.column, source.effect
            lineage = books[self.data.columns.book_of[column]].lineage if column else ""
            of, form = source.covariate, None
            if of is not None:
                form = (
                    (of.power, of.centred) if isinstance(of, Power) else (effect.curve, of.number)
                )
            yield (
                b,
                digest(effect.name, lineage, effect.covariate, effect.traits, form),
                source.codes,
            )
        if genotypes := self.data.genotypes:
            codes = np.append(genotypes.markers["code"].to_numpy() + 1, 0)  # and the constant's
            yield self.system.markers, books[MARKER_BOOK].lineage, codes.astype(np.int32)

    def _genotyped(self) -> Ints:
        """Their codes, by sample."""
        genotypes = self.data.genotypes
        return self.data.animals.code[genotypes.step.core.genotyped if genotypes else []]

    def newly_genotyped(self, entry: Entry) -> Flags:
        """By sample."""
        before = [self.store.arrays(file)["code"] for file in entry.of(_GENOTYPED)]
        return ~np.isin(self._genotyped(), np.concatenate([np.empty(0, np.int32), *before]))

    def _spreads(self) -> dict[str, float]:
        """The SD of each trait's observations."""
        moments = self.data.census.moments
        return {name: moments[f"y{j}"].deviation for j, name in enumerate(self.traits)}

    def _is_wild(self, entry: Entry) -> bool:
        """Solutions for a gross error since corrected, or for other units, are worse than none."""
        before = entry.facts["spreads"]
        return any(before.get(name, 0) > _WILD * now for name, now in self._spreads().items())

    def save(self, x: Floats, condition: float, finished: bool) -> None:
        model, pieces = self.system.model, list[dict[str, Any]]()
        blocks: dict[str, Any] = {}
        for b, name, codes in self._blocks():
            rows, first = model.part(x, b), len(pieces)
            for start in range(0, len(rows), _FILE_ROWS):
                piece = slice(start, start + _FILE_ROWS)
                columns = {f"x{j}": column for j, column in enumerate(rows[piece].T)}
                pieces.append({"code": codes[piece]} | columns)
            block = model.blocks[b]
            loading = dict(zip(block.outputs, block.loading.tolist(), strict=True))
            blocks[name] = {"files": [first, len(pieces)], "loading": loading}
        files = list(self.threads.pool.map(lambda piece: self.store.write(ROLE, [piece]), pieces))
        if self.data.genotypes:
            files.append(self.store.write(_GENOTYPED, [{"code": self._genotyped()}]))
        facts = {
            "problem": self.problem,
            "finished": finished,
            "condition": condition,
            "groups": self.data.animals.groups,
            "spreads": self._spreads(),
            "blocks": blocks,
        }
        self.store.put(KIND, "", Entry(files, facts))
        self.store.commit()

    def forget(self) -> None:
        self.store.retain(KIND, ())
        self.store.commit()

    def latest(self) -> Entry | None:
        return self.store.get(KIND, "")

    def start(self, entry: Entry | None) -> tuple[Floats | None, Start]:
        """Starting solutions, or None for zero."""
        model = self.system.model
        same = entry is not None and entry.facts["problem"] == self.problem
        # Fixed groups leave directions that no equation pins, which would keep their old values.
        if entry is None or (not same and (model.pedigree.fixed_groups or self._is_wild(entry))):
            return None, Start("zero", 1.0)
        x = np.zeros(model.size)
        for b, name, codes in self._blocks():
            # So may confounded fixed effects, unless the coarse solve can pin them all.
            wanted = same or all_fixed_are_small(model) or not model.blocks[b].prior.fixed
            if wanted and name in entry.facts["blocks"] and len(codes):
                found = self._fill(entry, name, b, codes, model.part(x, b))
                if b == ANIMALS:
                    inherit(model.pedigree, model.part(x, b), ~found, model.inherited)
        origin = "checkpoint" if same and not entry.facts["finished"] else "last solutions"
        return x, Start(origin, float(entry.facts["condition"]))

    def _fill(self, entry: Entry, name: str, b: int, codes: Ints, rows: Floats) -> Flags:
        block, old = self.system.model.blocks[b], entry.facts["blocks"][name]
        width = len(next(iter(old["loading"].values()), ()))
        loading = np.array([old["loading"].get(output, [0.0] * width) for output in block.outputs])
        loading = loading.reshape(len(block.outputs), width)
        units = np.linalg.norm(block.loading, axis=1, keepdims=True)
        units[units == 0] = np.inf
        change = np.linalg.pinv(block.loading / units, 1e-4) @ (loading / units)

        row_of = np.full(codes.max() + 2, -1, np.int32)  # the last is for all other codes
        row_of[codes] = np.arange(len(codes), dtype=np.int32)
        row_of[-1] = -1
        found = np.zeros(len(rows), np.bool_)

        def read(file: File, first: int) -> None:
            columns = self.store.arrays(file)
            target = row_of[np.minimum(columns.pop("code"), len(row_of) - 1)]
            if b == ANIMALS:
                now = {group: g for g, group in enumerate(self.data.animals.groups)}
                groups = entry.facts["groups"][first : first + file.rows]
                target[: len(groups)] = [now.get(group, -1) for group in groups]
            values = np.stack(list(columns.values())).T @ change.T
            if (target < 0).any():
                values, target = values[target >= 0], target[target >= 0]
            rows[target], found[target] = values, True

        files = entry.files[slice(*old["files"])] if width else []
        list(self.threads.pool.map(read, files, accumulate([0, *(file.rows for file in files)])))
        return found
