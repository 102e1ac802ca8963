"""Solutions in the store: the last run's, or a checkpoint. They are kept by code, with the loading
that gives them meaning, so they can start a run with other animals, covariances or options."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Files, Store
from canonblup.job.tasks import Tasks
from canonblup.solvers.iteration.coarse import all_fixed_are_small
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.covariates import Power
from canonblup.solvers.model.effects import ANIMALS, Block
from canonblup.solvers.partitions.partition import Key, Partition
from canonblup.solvers.partitions.partitions import Lent
from canonblup.solvers.passes.equations import Eliminated, Equations
from canonblup.solvers.passes.quantities import Vector
from canonblup.solvers.pedigree.genes import inherit
from canonblup.stages.ingest.codebook import ANIMAL_BOOK
from canonblup.stages.ingest.genotypes import MARKER_BOOK
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System
from canonblup.stages.routing import Routed, route
from canonblup.stages.solve.solutions import Solutions, as_table, stored_rows

KIND = ROLE = "solutions"
_GENOTYPED = "genotyped"  # the role of a last file
_FILE_ROWS = 250_000
_WILD = 10.0
CODES = Key[Ints]("codes")  # of a partition's own animals


class Start(NamedTuple):
    origin: str
    condition: float  # as last seen


@dataclass(frozen=True)
class Saved:
    store: Store
    tasks: Tasks
    equations: Equations
    system: System
    data: Data
    traits: list[str]
    problem: str  # a digest of the inputs, the model and the options
    sites_write: bool  # or else the driver writes the partitions' rows for them

    def _codes(self, rows: Ints) -> Ints:
        """Of some rows of the animals' block."""
        return self.data.animals.code[rows if self._kept is None else self._kept[rows]]

    @cached_property
    def _kept(self) -> Ints | None:
        return None if self.system.kept is None else np.flatnonzero(self.system.kept)

    def _blocks(self) -> Iterator[tuple[int, str, Ints]]:
        """Each block that has codes: a name that lasts between runs, and its codes in the trunk."""
        books = self.data.books
        yield ANIMALS, books[ANIMAL_BOOK].lineage, self._codes(self.equations.layout.trunk_rows)
        for b, source in self.system.sources.items():
            column, effect = source.column, source.effect
            book = self.data.columns.book_of.get(column or "")
            lineage = books[book].lineage if book else ""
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
        for b in self.system.model.thresholds.values():
            block = self.system.model.blocks[b]
            yield b, digest(block.name, block.levels), np.arange(block.levels, dtype=np.int32)
        if genotypes := self.data.genotypes:
            codes = np.append(genotypes.markers["code"].to_numpy() + 1, 0)  # and the constant's
            yield self.system.markers, books[MARKER_BOOK].lineage, codes.astype(np.int32)

    def _genotyped(self) -> Ints:
        """Their codes, by sample."""
        genotypes = self.data.genotypes
        return self.data.animals.code[genotypes.step.core.genotyped if genotypes else []]

    def _newly_genotyped(self, entry: Entry) -> Flags:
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

    def tell_codes(self) -> None:
        """Once the partitions are placed."""
        rows = self.equations.layout.rows
        self.equations.partitions.visit(_keep_codes, own=lambda k: self._codes(rows[k]))

    def load(self) -> Vector:
        """Puts the solutions that were saved last on the partitions."""
        self.tell_codes()
        return self.start(self.latest())[0]

    def save(self, x: Vector, condition: float, finished: bool) -> Solutions:
        """Each partition writes its own rows. They follow the trunk's, which begin with groups."""
        equations, stored, files = self.equations, list[File](), list[File]()
        seen, partitions, model = equations.express(x), equations.partitions, equations.layout.trunk

        def receive(_: int, own: Any) -> None:
            stored.append(own if isinstance(own, File) else self.store.write(ROLE, [own]))

        partitions.visit(
            _write, seen, self.store.files if self.sites_write else None, receive=receive
        )
        of_trunk, blocks = partitions.trunk[seen].copy(), dict[str, Any]()
        for b, name, codes in self._blocks():
            rows, first, block = model.part(of_trunk, b), len(files), model.blocks[b]
            for at in (slice(k, k + _FILE_ROWS) for k in range(0, len(rows), _FILE_ROWS)):
                files.append(self.store.write(ROLE, [as_table(codes[at], rows[at])]))
            files += stored if b == ANIMALS else []
            loading = dict(zip(block.outputs, block.loading.tolist(), strict=True))
            blocks[name] = {"files": [first, len(files)], "loading": loading}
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
        held = equations.layout.trunk_rows
        return Solutions.of(model, of_trunk, Eliminated(), rows=held, stored=stored)

    def forget(self) -> None:
        self.store.retain(KIND, ())
        self.store.commit()

    def latest(self) -> Entry | None:
        return self.store.get(KIND, "")

    def start(self, entry: Entry | None) -> tuple[Vector, Start]:
        equations, model, x = self.equations, self.system.model, self.equations.vector()
        same = entry is not None and entry.facts["problem"] == self.problem
        # Fixed groups leave directions that no equation pins, which would keep their old values.
        if entry is None or (not same and (model.pedigree.fixed_groups or self._is_wild(entry))):
            return x, Start("zero", 1.0)
        equations.partitions.flush()
        trunk = equations.partitions.trunk
        for b, name, codes in self._blocks():
            # So may confounded fixed effects, unless the coarse solve can pin them all.
            wanted = same or all_fixed_are_small(model) or not model.blocks[b].prior.fixed
            if not (wanted and name in entry.facts["blocks"] and model.blocks[b].levels):
                continue
            old, rows = entry.facts["blocks"][name], trunk.model.part(trunk[x], b)
            files, change = entry.files[slice(*old["files"])], _change(model.blocks[b], old)
            if b == ANIMALS:
                self._start_animals(x, rows, files, change, entry.facts["groups"])
                continue
            place_of = np.full(codes.max() + 2, -1, np.int32)
            place_of[codes] = np.arange(len(codes), dtype=np.int32)
            for file in files:
                places, values = stored_rows(self.store, file, place_of, change)[0]()
                rows[places[places >= 0]] = values[places >= 0]
        equations.partitions.flush()
        self.tasks.scratch.clear()
        for block in equations.coupled.values():
            block.express(x, x, -1.0)
            block.admit(x, self._newly_genotyped(entry))
        origin = "checkpoint" if same and not entry.facts["finished"] else "last solutions"
        return x, Start(origin, float(entry.facts["condition"]))

    def _start_animals(
        self, x: Vector, of_trunk: Floats, files: list[File], change: Floats, groups: list[str]
    ) -> None:
        """A new animal starts from its parents' mean."""
        layout, partitions = self.equations.layout, self.equations.partitions
        owners = [layout.trunk_rows, *layout.rows]
        bounds = np.cumsum([0, *map(len, owners)])
        place_of = np.full(len(self.data.row_of) + 1, -1, np.int32)
        for rows, first in zip(owners, bounds.tolist(), strict=False):
            place_of[self._codes(rows)] = np.arange(first, first + len(rows), dtype=np.int32)
        place_of[-1] = -1  # groups have no code
        (kept,) = self.tasks.keep(place_of)
        sources = [stored_rows(self.store.files, file, kept, change) for file in files]
        own, *routed = route(self.tasks, "read-solutions", bounds, sources)
        found = own.fill(of_trunk)
        if groups and files:
            before = dict(zip(groups, sources[0][0]()[1], strict=False))
            for g, name in enumerate(self.data.animals.groups):
                of_trunk[g] = before.get(name, 0.0)
        inherit(layout.trunk.pedigree, of_trunk, ~found, layout.trunk.inherited)
        partitions.each(_start, x, Lent(of_trunk), own=routed.__getitem__)


def _change(block: Block, old: dict[str, Any]) -> Floats:
    """From the stored coordinates to the block's."""
    width = len(next(iter(old["loading"].values()), ()))
    loading = np.array([old["loading"].get(output, [0.0] * width) for output in block.outputs])
    units = np.linalg.norm(block.loading, axis=1, keepdims=True)
    units[units == 0] = np.inf
    loading = loading.reshape(len(block.outputs), width)
    change: Floats = np.linalg.pinv(block.loading / units, 1e-4) @ (loading / units)
    return change


def _keep_codes(partition: Partition, codes: Ints) -> None:
    partition[CODES] = codes


def _write(partition: Partition, x: Vector, files: Files | None) -> Any:
    rows = partition.model.part(partition[x], ANIMALS)[len(partition.borrowed) :]
    table = as_table(partition[CODES], rows)
    return files.write(ROLE, [table]) if files else table


def _start(partition: Partition, x: Vector, borrowed: Floats, own: Routed) -> None:
    model, rows = partition.model, partition.model.part(partition.edit(x), ANIMALS)
    rows[: len(borrowed)] = borrowed
    new = np.append(np.zeros(len(borrowed), np.bool_), ~own.fill(rows[len(borrowed) :]))
    inherit(model.pedigree, rows, new, model.inherited)
