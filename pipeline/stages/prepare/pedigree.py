"""The ordered pedigree with its inbreeding, made once and kept as chunks in the store."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from canonblup.engine.large_arrays import hold
from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import Store
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.pedigree.inbreeding import inbreeding, related
from canonblup.solvers.pedigree.order import oldest_first
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.stages.ingest import problems
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.pedigree import UNNAMED
from canonblup.stages.prepare.parents import ParentFinder

KIND = ROLE = "pedigree"
_CHUNK_ROWS = 1_000_000
_COLUMNS = ("code", "sire", "dam", "inbreeding", "listed")


@dataclass(frozen=True)
class Animals:
    """Arrays with a row for each group, and then one for each animal, parents first."""

    code: Ints  # -1 for a group
    sire: Ints  # rows; -1 if unknown and without a group
    dam: Ints
    inbreeding: Floats
    listed: Ints  # the rows in the order of the output: groups, then as in the user's files
    attributes: dict[str, Ints]  # codes of `born`, `base` and `unnamed`, or -1
    generations: Ints  # bounds
    groups: list[str]

    def __len__(self) -> int:
        return len(self.code) - len(self.groups)

    def named(self, rows: Ints | slice) -> Flags:
        """Whether these rows are of the user's own animals, and not of stand-ins."""
        if UNNAMED in self.attributes:
            return self.attributes[UNNAMED][rows] < 0
        return np.broadcast_to(True, len(self.code[rows]))

    @property
    def shown(self) -> Ints:
        """The rows of the table of breeding values."""
        rows = self.listed[len(self.groups) :]
        return rows[self.named(rows)] if UNNAMED in self.attributes else rows

    def with_founders(self, codes: Ints, named: bool, hold: Callable[[Any], Any]) -> "Animals":
        """Adds animals that have neither parents nor offspring. `hold` takes each new array."""
        rows, unknown = len(self.code), np.full(len(codes), -1, np.int32)

        def longer(array: Any, more: Any = unknown) -> Any:
            return hold(np.append(array, more.astype(array.dtype)))

        attributes = {name: longer(values) for name, values in self.attributes.items()}
        if not named:
            attributes[UNNAMED] = longer(np.full(rows, -1, np.int32), 0 * unknown)
        return replace(
            self,
            code=longer(self.code, codes),
            sire=longer(self.sire),
            dam=longer(self.dam),
            inbreeding=longer(self.inbreeding, 0 * unknown),
            listed=longer(self.listed, np.arange(rows, rows + len(codes))),
            attributes=attributes,
            generations=np.append(self.generations, rows + len(codes)),
        )

    def rows_by_code(self, codes: int) -> Ints:
        """-1 for a code that is no animal of this pedigree."""
        row, groups = np.full(codes, -1, np.int32), len(self.groups)
        row[self.code[groups:]] = np.arange(groups, len(self.code), dtype=np.int32)
        return row

    @property
    def descent(self) -> Pedigree:
        return Pedigree.of_parents(self.sire, self.dam, self.generations, len(self.groups))

    def relationships(self, use_inbreeding: bool, groups: Groups) -> Pedigree:
        inbred = self.inbreeding if use_inbreeding else np.zeros(len(self.code))
        return related(self.descent, inbred, groups)


def prepare_pedigree(
    job: Job, books: Codebooks, parts: list[Part], attributes: dict[str, str]
) -> Animals:
    spec, store = job.model.spec.pedigree, job.store
    key = digest([part.file.name for part in parts], spec.groups, spec.repair)
    lineage = books[ANIMAL_BOOK].lineage
    last = next((e for e in store.entries(KIND).values() if e.facts["lineage"] == lineage), None)
    if entry := store.get(KIND, key):
        animals = _load(job, entry)
        job.chunks["reused"] += len(entry.of(ROLE))
    else:
        animals, entry = _build(job, ParentFinder(job, books, parts, attributes), last)
        entry.facts["lineage"] = lineage
        store.put(KIND, key, entry)
        job.chunks["written"] += len(entry.of(ROLE))
    store.retain(KIND, [key])
    job.problems += entry.of(problems.ROLE)
    job.warn(*entry.facts["warnings"])
    return animals


def _build(job: Job, finder: ParentFinder, last: Entry | None) -> tuple[Animals, Entry]:
    parents, height = finder.settle()
    groups, count = len(parents.groups), len(height)
    present = np.zeros(count, np.bool_)
    present[parents.rows] = present[parents.rowless] = True
    code = oldest_first(parents.dam, height)
    code = code if present.all() else code[present[code]]
    generations = np.unique(np.cumsum([0, groups, *np.bincount(height[present])[::-1]]))
    del height, present
    # Indexed by a parent as `Parents` has it: negative numbers count from the end.
    row = np.full(count + groups + 1, -1, np.int32)
    row[count:] = np.arange(groups - 1, -2, -1)
    row[code] = np.arange(groups, groups + len(code), dtype=np.int32)

    def after_groups(values: Ints) -> Ints:
        return hold(job, np.concatenate([np.full(groups, -1, np.int32), values]))

    sire, dam = after_groups(row[parents.sire[code]]), after_groups(row[parents.dam[code]])
    attributes = {name: after_groups(values[code]) for name, values in parents.attributes.items()}
    as_listed = [np.arange(groups, dtype=np.int32), row[parents.rows], row[parents.rowless]]
    listed, code = hold(job, np.concatenate(as_listed)), after_groups(code)
    names, found, warnings = parents.groups, parents.problems, parents.warnings
    del parents, as_listed
    descent = Pedigree.of_parents(sire, dam, generations, groups)
    earlier = _earlier_inbreeding(job.store, last, row[:count], descent) if last else None
    del row
    inbred = hold(job, inbreeding(descent, job.tasks, earlier))
    job.scratch.clear()
    animals = Animals(code, sire, dam, inbred, listed, attributes, generations, names)
    columns = {name: getattr(animals, name) for name in _COLUMNS} | animals.attributes
    pieces = (
        {name: column[start : start + _CHUNK_ROWS] for name, column in columns.items()}
        for start in range(0, max(len(sire), 1), _CHUNK_ROWS)
    )
    files = list(job.threads.pool.map(lambda piece: job.store.write(ROLE, [piece]), pieces))
    files.append(job.store.write("generations", [{"bound": generations}]))
    files += problems.store_problems(job.store, found)
    return animals, Entry(files, {"groups": names, "warnings": warnings})


def _earlier_inbreeding(store: Store, last: Entry, row_of: Ints, pedigree: Pedigree) -> Floats:
    """By row: F in the `last` pedigree if the animal had the same parents there, and else NaN."""
    files, earlier = last.of(ROLE), np.full(len(pedigree), np.nan)
    # By row there: the row here, -1 for a group or an unknown parent, and -2 if it has gone.
    now = np.concatenate(
        [*(store.arrays(file, ["code"])["code"] for file in files), [-1]], dtype=np.int32
    )
    now[now >= 0] = np.where(row_of < 0, np.int32(-2), row_of)[now[now >= 0]]
    first = 0
    for file in files:
        then = store.arrays(file, ["sire", "dam", "inbreeding"])
        rows = now[first : first + file.rows]
        at = np.flatnonzero(rows >= 0)
        for role, parents in (("sire", pedigree.sire), ("dam", pedigree.dam)):
            parent = parents[rows[at]]
            at = at[now[then[role][at]] == np.where(parent < pedigree.groups, -1, parent)]
        earlier[rows[at]], first = then["inbreeding"][at], first + file.rows
    return earlier


def _load(job: Job, entry: Entry) -> Animals:
    files, columns, first = entry.of(ROLE), dict[str, Any](), 0
    rows = sum(file.rows for file in files)
    for file, chunk in zip(files, map(job.store.arrays, files), strict=True):
        for name, values in chunk.items():
            if name not in columns:
                columns[name] = np.empty(rows, values.dtype)
            columns[name][first : first + file.rows] = values
        first += file.rows
    columns = {name: hold(job, columns.pop(name)) for name in list(columns)}
    code, sire, dam, inbred, listed = (columns.pop(name) for name in _COLUMNS)
    generations = np.array(job.store.arrays(entry.of("generations")[0])["bound"])
    return Animals(code, sire, dam, inbred, listed, columns, generations, entry.facts["groups"])
