"""Settles each animal's parents from the pedigree's rows: conflicts, groups and loops.

All arrays are indexed by animal code. A parent is a code, -1 if unknown, or -2 - g for group g.
"""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from canonblup.io.errors import listed
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.io.tables.labels import UNKNOWN_ANIMAL
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.solvers.pedigree.order import heights, loops
from canonblup.stages.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.stages.ingest.inspection import report, report_message
from canonblup.stages.ingest.lookalikes import like_groups, like_no_value, why_unmatched
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.problems import problems

_REMEDY = "Correct the pedigree, or set repair = true in [pedigree] to make their parents unknown."
_SHOWN = 20  # loops, or animals in conflict


@dataclass
class Parents:
    sire: Ints
    dam: Ints
    rows: Ints  # the animals that have a row, in the order of the files
    attributes: dict[str, Ints]  # codes, or -1
    groups: list[str] = field(default_factory=list)
    rowless: Ints = field(default_factory=lambda: np.empty(0, np.int32))  # as first named
    problems: list[pl.DataFrame] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class ParentFinder:
    def __init__(self, job: Job, books: Codebooks, parts: list[Part], attributes: dict[str, str]):
        self._job, self._books, self._parts, self._attributes = job, books, parts, attributes
        self._spec, self._animals = job.model.spec.pedigree, books[ANIMAL_BOOK]

    def settle(self) -> tuple[Parents, Ints]:
        """Also returns the animals' `heights`."""
        parents, conflicting = self._merge_rows()
        if conflicting.any():
            self._resolve_conflicts(parents, conflicting)
        self._mark_listed_groups(parents)
        height = heights(parents.sire, parents.dam)
        if circles := loops(parents.sire, parents.dam, height):
            self._resolve_loops(parents, circles)
            height = heights(parents.sire, parents.dam)
        if self._spec.group_by:
            self._make_groups(parents)
        parents.rowless = self._rowless(parents)
        self._note_both_roles(parents)
        self._note_doubtful_parents(parents)
        return parents, height

    def _merge_rows(self) -> tuple[Parents, Flags]:
        count = len(self._animals)
        sire, dam = np.full((2, count), -1, np.int32)
        attributes: dict[str, Ints] = {}
        place = np.full(count, -1, np.int32)  # of the animal's first row within its part
        conflicting, rows = np.zeros(count, np.bool_), [np.empty(0, np.int32)]
        for part in self._parts:
            columns = self._job.store.arrays(part.file)
            animal = columns["animal"]
            new = np.flatnonzero(place[animal] < 0)
            place[animal[new[::-1]]] = new[::-1]
            new = new[place[animal[new]] == new]
            first = animal[new]
            sire[first], dam[first] = columns["sire"][new], columns["dam"][new]
            rows.append(first)
            repeated = len(new) < len(animal)
            if repeated:
                differs = (sire[animal] != columns["sire"]) | (dam[animal] != columns["dam"])
                conflicting[animal[differs]] = True
            for name in self._attributes.keys() & columns.keys():
                if name not in attributes:
                    attributes[name] = np.full(count, -1, np.int32)
                given = columns[name] >= 0
                known, who, codes = attributes[name], animal[given], columns[name][given]
                known[who] = np.where(known[who] < 0, codes, known[who])
                if repeated and name != "born" and len(odd := who[known[who] != codes]):
                    self._refuse_attribute(name, odd)
        return Parents(sire, dam, np.concatenate(rows), attributes), conflicting

    def _rows_of(self, animals: Ints, role: str = "animal") -> pl.DataFrame:
        """The row, animal, sire, dam and file of the rows that have these animals in a role."""
        wanted = np.zeros(len(self._animals) + 1, np.bool_)  # the last is for an unknown parent
        wanted[animals] = True
        frames = []
        for part in self._parts:
            columns = self._job.store.arrays(part.file, ["row", "animal", "sire", "dam"])
            frame = pl.DataFrame(columns).filter(wanted[columns[role]])
            frames.append(frame.with_columns(file=pl.lit(part.source)))
        rows = pl.concat(frames)
        return rows.with_columns(
            self._animals.take(codes.clip(0).to_numpy()).set(codes < 0, None).alias(codes.name)
            for codes in rows.select("animal", "sire", "dam")
        )

    def _refuse_attribute(self, name: str, animals: Ints) -> None:
        rows = self._rows_of(animals[:1])
        key = "group_by" if name == "group" else "[base]"
        example = f"{_places(rows)}: the rows of animal {rows['animal'][0]!r} conflict"
        kind = f"animal(s) with rows that conflict in the column that {key} names"
        remedy = f"Keep one row for each animal, or give all the same value for {key}."
        report(self._job, Fault(kind, len(np.unique(animals)), [example], remedy))

    def _resolve_conflicts(self, parents: Parents, conflicting: Flags) -> None:
        animals = np.flatnonzero(conflicting)
        rows = self._rows_of(animals)
        if not self._spec.repair:
            cases = rows.unique(["animal", "sire", "dam"], keep="first", maintain_order=True)
            shown = cases["animal"].unique(maintain_order=True).head(_SHOWN)
            cases = cases.filter(pl.col("animal").is_in(shown.implode()))
            lines = [
                f"  {file}, row {row}: animal {animal!r}, sire {sire or '0'!r}, dam {dam or '0'!r}"
                for case in cases.partition_by("animal")
                for row, animal, sire, dam, file in case.head(4).iter_rows()
            ]
            heading = f"{len(animals):,} animal(s) have conflicting rows, with different parents:"
            remedy = f"{why_unmatched(shown, ())} {_REMEDY}".strip()
            report_message(self._job, "\n".join([heading, *lines, remedy]))
            return  # an inspection goes on with the first rows, which may hold loops too
        self._orphan(parents, animals, rows, "conflicting pedigree rows")

    def _resolve_loops(self, parents: Parents, circles: list[Ints]) -> None:
        place = np.zeros(len(parents.sire), np.int32)  # in the files, since codes have any order
        place[parents.rows] = np.arange(len(parents.rows))
        circles = sorted((of[np.argsort(place[of])] for of in circles), key=lambda of: place[of[0]])
        animals = np.concatenate(circles)
        rows = self._rows_of(animals)
        if not self._spec.repair:
            lines = []
            for circle in circles[:_SHOWN]:
                names = self._animals.shown(circle).to_list()
                where = _places(rows.filter(pl.col("animal").is_in(names)))
                fault = "is its own parent" if len(names) == 1 else "are their own ancestors"
                lines.append(f"  {where}: {listed(names, 50)} {fault}")
            heading = f"The pedigree has {len(circles):,} loop(s):"
            report_message(self._job, "\n".join([heading, *lines, _REMEDY]))
            parents.sire[animals] = parents.dam[animals] = -1
            return
        self._orphan(parents, animals, rows, "in a pedigree loop")

    def _orphan(self, parents: Parents, animals: Ints, rows: pl.DataFrame, fault: str) -> None:
        parents.sire[animals] = parents.dam[animals] = -1
        lost = pl.format(
            f"{fault}: sire {{}} and dam {{}} made unknown",
            *(pl.col(r).fill_null("0") for r in ("sire", "dam")),
        )
        reason = rows.select(lost).to_series()
        parents.problems.append(
            problems(rows["file"], rows["row"].to_numpy(), rows["animal"], reason)
        )
        parents.warnings.append(f"{len(animals):,} animal(s) were given unknown parents: {fault}.")

    def _mark_listed_groups(self, parents: Parents) -> None:
        parents.groups = list(dict.fromkeys(self._spec.groups))
        if not parents.groups:
            return
        codes = self._animals.encode(pl.Series(parents.groups))
        known = codes < len(parents.sire)
        recode = np.append(np.arange(len(parents.sire), dtype=np.int32), np.int32(-1))
        recode[codes[known]] = -2 - np.flatnonzero(known)
        own_row = parents.rows[recode[parents.rows] < 0]
        unknown = [-1, *codes[[name in UNKNOWN_ANIMAL for name in parents.groups]]]
        sired, dammed = (~np.isin(p[own_row], unknown) for p in (parents.sire, parents.dam))
        if len(with_parents := own_row[sired | dammed]):
            examples = [
                f"{file}, row {row}: {name!r} is listed in pedigree.groups, but has parents"
                for row, name, _, _, file in self._rows_of(with_parents).head(EXAMPLES).iter_rows()
            ]
            remedy = "Remove the row, or take the code out of 'groups'."
            report(self._job, Fault("group(s) with parents", len(with_parents), examples, remedy))
            parents.sire[with_parents] = parents.dam[with_parents] = -1
        parents.rows = parents.rows[recode[parents.rows] >= 0]
        parents.sire, parents.dam = recode[parents.sire], recode[parents.dam]
        used = {
            *np.unique(parents.sire[parents.sire < -1]),
            *np.unique(parents.dam[parents.dam < -1]),
        }
        if unused := [name for g, name in enumerate(parents.groups) if -2 - g not in used]:
            parents.warnings.append(f"No animal has the group(s) {listed(unused)} as a parent.")

    def _make_groups(self, parents: Parents) -> None:
        code = parents.attributes.pop("group", np.full(len(parents.sire), -1, np.int32))
        labels = self._books[self._attributes["group"]].shown()
        for role, parent in (("sire", parents.sire), ("dam", parents.dam)):
            members = np.flatnonzero((parent == -1) & (code >= 0))
            used = np.unique(code[members])
            used = used[labels.gather(used).arg_sort().to_numpy()]
            group = np.zeros(len(labels), np.int32)
            group[used] = len(parents.groups) + np.arange(len(used))
            parent[members] = -2 - group[code[members]]
            parents.groups += [f"{role}:{label}" for label in labels.gather(used)]
        rows = parents.rows
        if len(bare := rows[(parents.sire[rows] == -1) | (parents.dam[rows] == -1)]):
            found, reason = (
                self._rows_of(bare),
                "no value for group_by: unknown parent has no group",
            )
            parents.problems.append(
                problems(found["file"], found["row"].to_numpy(), found["animal"], reason)
            )
            parents.warnings.append(f"{len(bare):,} animal(s) have {reason}.")

    def _note_both_roles(self, parents: Parents) -> None:
        is_sire, is_dam = np.zeros((2, len(parents.sire)), np.bool_)
        is_sire[parents.sire[parents.sire >= 0]] = True
        is_dam[parents.dam[parents.dam >= 0]] = True
        if (is_both := is_sire & is_dam).any():
            both = np.concatenate([of[is_both[of]] for of in (parents.rows, parents.rowless)])
            examples = self._animals.shown(both[:EXAMPLES]).to_list()
            sire, dam = (_places(self._rows_of(both[:1], role).head(1)) for role in ("sire", "dam"))
            parents.warnings.append(
                f"{len(both):,} animal(s) are both a sire and a dam, such as {listed(examples)}. "
                f"{examples[0]!r} is a sire in {sire}, and a dam in {dam}."
            )

    def _rowless(self, parents: Parents) -> Ints:
        waiting = np.zeros(len(parents.sire) + 1, np.bool_)  # the last is for an unknown parent
        for parent in (parents.sire, parents.dam):
            waiting[parent[parent >= 0]] = True
        waiting[parents.rows] = False
        found = [np.empty(0, np.int32)]
        for part in self._parts if waiting.any() else ():
            for named in self._job.store.arrays(part.file, ["sire", "dam"]).values():
                found.append(
                    pl.Series(named[waiting[named]]).unique(maintain_order=True).to_numpy()
                )
                waiting[found[-1]] = False
        return np.concatenate(found)

    def _note_doubtful_parents(self, parents: Parents) -> None:
        """A parent without a row is a founder, unless it is a misspelling or means 'unknown'."""
        if not len(parents.rowless):
            return
        names = self._animals.shown(parents.rowless)
        odd = [like_no_value(names), names.filter(names.str.contains("^0+$")), like_groups(names)]
        codes = pl.concat(odd).unique(maintain_order=True)
        if len(codes):
            parents.warnings.append(
                f"The parent(s) {listed(codes.to_list())} are taken as animals, which makes their "
                "offspring sibs. If they mean an unknown parent, list them under 'missing' in "
                "[pedigree]; if they are genetic groups, under 'groups'."
            )
        has_row = np.zeros(len(parents.sire), np.bool_)
        has_row[parents.rows] = True
        if cause := why_unmatched(names, self._animals.among(has_row)):
            parents.warnings.append(
                f"{len(names):,} parent(s) have no row, and are taken as founders. {cause}"
            )


def _places(rows: pl.DataFrame) -> str:
    by_file = rows.head(10).group_by("file", maintain_order=True).agg("row")
    return "; ".join(f"{file}, row {', '.join(map(str, at))}" for file, at in by_file.iter_rows())
