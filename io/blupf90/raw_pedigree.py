"""The pedigree as renumf90 would leave it: pruned to a depth, and with its groups."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow.compute as pc

from canonblup.io.blupf90.columns import Rows, read_rows
from canonblup.io.blupf90.effects import Effects
from canonblup.io.blupf90.parameters import Genetic, Parameters
from canonblup.io.blupf90.pedigree import GROUP, Inbreeding, Ints, Pedigree, mendelian_fractions
from canonblup.io.errors import InputError

_ROLES = ("sire", "dam")
_POSITIONS = ("animal", *_ROLES, "recipient", "born", "sire_code", "dam_code")
_NEEDS = {
    "in_pedigrees": (),
    "yob": ("born",),
    "group": ("sire_code",),
    "group_unisex": ("sire_code",),
    "group_sex": ("sire_code", "dam_code"),
}
_DEFAULT_DEPTH = 3
_ROUNDING = 3e-5  # of a Mendelian fraction, when F is printed with four decimals


class RawPedigree:
    """Checks the keywords at once, but reads the file only when the recorded animals are known."""

    def __init__(
        self, parameters: Parameters, genetic: Genetic, effects: Effects, inbreeding: Inbreeding
    ) -> None:
        self._keywords = keywords = genetic.keywords
        self._effects, self._inbreeding, self._notes = effects, inbreeding, parameters.notes
        self._alpha = genetic.direct[0].alpha
        given = {name for name, section in keywords.items() if section.values}
        by_markers = given & {"SNP_FILE", "FILE", "FILE_POS", "UPG_TYPE"} == {"SNP_FILE"}
        self._file = None if by_markers else keywords["FILE"].path()
        self._name = self._file.name if self._file else ""
        positions = [1, 2, 3]
        if section := keywords.get("FILE_POS"):
            positions = section.integers(counts=range(3, 8))
            if not positions[0]:
                raise section.fault("the animal has no column. Give one, counting from 1.")
        self._columns = {name: k for name, k in zip(_POSITIONS, positions, strict=False) if k}
        self._depth = keywords["PED_DEPTH"].integer() if "PED_DEPTH" in keywords else _DEFAULT_DEPTH
        self._grouping, self._years = self._read_grouping()
        self._interval = 0.0
        if section := keywords.get("GEN_INT"):
            if len(words := section.words()) != 3:
                raise section.fault("give the least, the average and the greatest interval.")
            self._interval = [section.number(word) for word in words][1]
        self._notes += [
            f"The pedigree checks of {keyword} are not made."
            for keyword in ("GEN_INT", "REC_SEX")
            if keyword in keywords and keywords[keyword].words()
        ]

    def _read_grouping(self) -> tuple[str | None, list[int]]:
        if not (section := self._keywords.get("UPG_TYPE")):
            return None, []
        first, years = section.rows(2)
        kind = " ".join(first).lower()
        kind = "in_pedigrees" if kind in ("in_ped", "in_pedigree") else kind
        if kind not in _NEEDS:
            raise section.fault(f"{kind!r} cannot be converted. Use one of {', '.join(_NEEDS)}.")
        if lacking := [name for name in _NEEDS[kind] if name not in self._columns]:
            place = _POSITIONS.index(lacking[0]) + 1
            raise section.fault(f"{kind!r} needs a column in place {place} of FILE_POS. Add it.")
        if kind != "yob":
            section.rows(1)
        cuts = section.integers(years)
        if kind == "yob" and (not cuts or cuts != sorted(set(cuts))):
            raise section.fault("'yob' needs a line of rising years. Add or correct it.")
        return kind, cuts

    def animals(self, records: Rows) -> dict[str, pl.Series]:
        """The IDs of some records' animals."""
        return {"animal": self.named(records, self._effects.animal)}

    def named(self, rows: Rows, column: int) -> pl.Series:
        ids = rows.labels(column, self._alpha)
        bad = (ids == "0") | (ids.str.contains(r"^-\d+$") & (self._grouping == "in_pedigrees"))
        rows.refuse(bad, column, "which is no animal. Correct or remove the record.")
        return ids

    def _read(self, rows: Rows) -> pl.DataFrame:
        columns: dict[str, Any] = {"line": rows.lines}
        for name in _POSITIONS[:4]:
            k = self._columns.get(name)
            ids = rows.labels(k, self._alpha) if k else pl.repeat("0", len(rows), eager=True)
            if self._grouping == "in_pedigrees":
                ids = ids.str.replace(r"^-0*(\d+)$", GROUP + "$1")
            columns[name] = ids.set(ids == "0", None)
        nameless = columns["animal"].str.starts_with(GROUP).fill_null(True)
        rows.refuse(nameless, self._columns["animal"], "which is no animal. Remove the row.")
        if k := self._columns.get("born"):
            columns["born"] = pl.Series(rows.integers(k)).replace(0, None)
        for name in _NEEDS.get(self._grouping or "", ()):
            columns.setdefault(name, rows.text(self._columns[name]))
        return pl.DataFrame(columns)

    def _distinct_rows(self, animals: pl.Series) -> pl.DataFrame:
        if not self._file:
            self._notes.append("There is no pedigree, so only their genotypes relate the animals.")
            unknown = dict.fromkeys(_POSITIONS[1:4], pl.lit(None, pl.String))
            return (
                animals.unique(maintain_order=True)
                .to_frame("animal")
                .with_columns(line=0, **unknown)
            )
        header = self._keywords.get("SKIP_HEADER")
        frame = pl.concat(map(self._read, read_rows(self._file, header.integer() if header else 0)))
        if frame["animal"].n_unique() == len(frame):
            return frame
        return frame.unique(frame.drop("line").columns, keep="first", maintain_order=True)

    def convert(self, recorded: pl.Series, genotyped: pl.Series) -> Pedigree:
        """From the IDs in the data file and the marker file. The table has a column `recipient`."""
        rows = self._distinct_rows(pl.concat([recorded, genotyped]))
        frame = rows.unique("animal", keep="first", maintain_order=True)
        conflicts = self._conflicts(rows) if len(rows) > len(frame) else rows.clear()
        for role, ids in {"recorded": recorded, "genotyped": genotyped}.items():
            if strangers := int((_rows_of(ids, frame["animal"]) < 0).sum()):
                self._notes.append(
                    f"{strangers:,} of {len(ids):,} {role} animals have no row in the pedigree, "
                    "and are founders."
                )
        wanted = pl.concat([recorded, genotyped])
        recipients = recorded.clear()  # those that have a maternal genetic effect on a record
        if "maternal" in self._effects.model["genetic"]:
            recipients = self._recipients(rows, recorded)
        named = pl.concat([frame["sire"], frame["dam"], wanted, recipients]).drop_nulls()
        named = named.filter(_rows_of(named, frame["animal"]) < 0)
        named = named.filter(~named.str.starts_with(GROUP))
        rowless = named.unique(maintain_order=True).to_frame("animal")
        frame = pl.concat([frame, rowless], how="diagonal")
        parents = np.array([_rows_of(frame[role], frame["animal"]) for role in _ROLES])
        kept = self._within_depth(
            parents, _rows_of(wanted, frame["animal"]), _rows_of(recipients, frame["animal"])
        )
        if self._grouping == "yob":
            frame = frame.with_columns(year=self._birth_years(frame["born"], parents))
        lost = (parents >= 0) & ~kept[parents]
        frame = frame.with_columns(
            frame[role].set(pl.Series(gone), None) for role, gone in zip(_ROLES, lost, strict=True)
        ).filter(kept)
        parents = np.where(lost | (parents < 0), -1, np.cumsum(kept)[parents] - 1)[:, kept]
        names = [name for name in _POSITIONS[:5] if name in frame.columns]
        table = self._with_groups(frame).select(names)
        inbreeding = self._uses_inbreeding(frame["animal"], *parents)
        # The first row of an animal that is kept is in the table already.
        written = pl.col("animal").is_first_distinct() & pl.col("animal").is_in(
            table["animal"].implode()
        )
        return Pedigree(table, inbreeding, conflicts.filter(~written).select(names))

    def _recipients(self, rows: pl.DataFrame, recorded: pl.Series) -> pl.Series:
        recipient = pl.col("recipient")
        own = rows.filter(pl.col("animal").is_in(recorded.implode()))
        own = own.with_columns(pl.when(recipient.ne_missing(pl.col("dam"))).then(recipient))
        own = own.unique(["animal", "recipient"], keep="first", maintain_order=True)
        parents = pl.concat([own["sire"], own["dam"]]).implode()
        faults = {
            "has two different recipient dams. Keep one row": pl.col("animal").is_duplicated(),
            "has a group as its recipient dam. Name an animal, or 0 for its own dam": (
                recipient.str.starts_with(GROUP) & ~recipient.is_in(parents)
            ),
        }
        for fault, condition in faults.items():
            if len(bad := own.filter(condition)):
                line, animal = bad.select("line", "animal").row(0)
                raise InputError(f"{self._file}, line {line}: {animal!r} {fault}.")
        return own["recipient"]

    def _conflicts(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows of the animals that are given different parents."""
        rows = rows.unique(["animal", *_ROLES], keep="first", maintain_order=True)
        if len(twice := rows.filter(pl.col("animal").is_duplicated())):
            name = twice["animal"][0]
            lines = " and ".join(map(str, twice.filter(animal=name)["line"][:2]))
            self._notes.append(
                f"{twice['animal'].n_unique():,} animal(s) have conflicting rows, such as {name!r} "
                f"in lines {lines} of {self._name}. All are written out: 'canonblup check' "
                "lists them, and the key pedigree.repair gives those animals unknown parents."
            )
        return twice

    def _within_depth(self, parents: Ints, recorded: Ints, recipients: Ints) -> np.ndarray:
        """A recipient is as far from the records as a dam."""
        kept, latest = np.full(parents.shape[1], self._depth == 0), recorded
        kept[recorded] = True
        for step in range(self._depth):
            latest = np.union1d(parents[:, latest], recipients[:0] if step else recipients)
            if not len(latest := latest[(latest >= 0) & ~kept[latest]]):
                break
            kept[latest] = True
        if dropped := int((~kept).sum()):
            default = "" if "PED_DEPTH" in self._keywords else " by default"
            self._notes.append(
                f"PED_DEPTH is {self._depth}{default}, which leaves out {dropped:,} of "
                f"{len(kept):,} animals. Set it to 0 to keep them all."
            )
        return kept

    def _birth_years(self, born: pl.Series, parents: Ints) -> pl.Series:
        """A parent without a year is older than its first offspring by the average of GEN_INT."""
        years = born.cast(pl.Float64).fill_null(np.inf).to_numpy(writable=True)
        latest, estimated = np.flatnonzero(np.isfinite(years)), 0
        while self._interval and len(latest):
            parent, year = parents[:, latest].ravel(), np.tile(years[latest], 2)
            lacking = (parent >= 0) & np.isinf(years[parent])
            np.minimum.at(years, parent[lacking], year[lacking] - self._interval)
            latest = np.unique(parent[lacking])
            estimated += len(latest)
        if estimated:
            self._notes.append(f"{estimated:,} birth year(s) for the groups come from GEN_INT.")
        return pl.Series(years).replace(np.inf, None)

    def _with_groups(self, frame: pl.DataFrame) -> pl.DataFrame:
        kind, unknown = self._grouping, pl.col("sire").is_null() | pl.col("dam").is_null()
        if kind == "yob":
            if len(undated := frame.filter(unknown & pl.col("year").is_null())):
                raise self._keywords["UPG_TYPE"].fault(
                    f"'yob' needs the birth year of {undated['animal'][0]!r}, which has an unknown "
                    f"parent; {len(undated):,} such animal(s) lack one. Add the years to "
                    f"{self._name}, or GEN_INT to estimate those of parents."
                )
            self._notes.append(
                "UPG_TYPE yob: an unknown parent's group follows the birth year of its offspring, "
                "and each of the given years starts a new group."
            )
            period = 1 + pl.sum_horizontal(pl.col("year") >= year for year in self._years)
            frame = frame.with_columns(pl.col(_ROLES).fill_null(GROUP + period.cast(pl.String)))
        elif kind and kind != "in_pedigrees":
            for role in _ROLES:
                code = pl.col(f"{role}_code" if kind == "group_sex" else "sire_code")
                prefix = GROUP if kind == "group_unisex" else f"{GROUP}{role} "
                frame = frame.with_columns(pl.col(role).fill_null(prefix + code))
        if kind and (bare := len(frame.filter(unknown))):
            self._notes.append(
                f"{bare:,} animal(s) have an unknown or pruned parent with no group."
            )
        return frame

    def _uses_inbreeding(self, animals: pl.Series, sire: Ints, dam: Ints) -> bool:
        if not (section := self._keywords.get("INBREEDING")):
            self._notes.append(
                "INBREEDING is not given, so it is on, as in renumf90 since 1.157. To match an "
                "older version, set inbreeding = false."
            )
            return True
        kind, *rest = section.words() or [""]
        if kind.lower() in ("pedigree", "no-inbreeding") and not rest:
            return kind.lower() == "pedigree"
        if kind.lower() != "file" or len(rest) != 1:
            value = " ".join(section.words())
            raise section.fault(f"{value!r} cannot be fitted. Use 'pedigree' or 'no-inbreeding'.")

        file, given = section.path(rest[0]), np.zeros(len(animals) + 1)  # the last is for others
        pieces = [(rows.labels(1, self._alpha), rows.numbers(2)) for rows in read_rows(file)]
        ids, values = zip(*pieces, strict=True)
        given[_rows_of(pl.concat(ids), animals)] = np.concatenate(values)
        if (inbred := self._inbreeding(sire, dam)) is None:
            raise InputError(f"{self._file}: some animals are their own ancestors. Correct them.")
        wanted = mendelian_fractions(sire, dam, given[:-1])
        for used in (True, False):
            if np.abs(mendelian_fractions(sire, dam, used * inbred) - wanted).max() <= _ROUNDING:
                return used
        worst = int(np.abs(given[:-1] - inbred).argmax())
        raise section.fault(
            f"the file {file.name} gives {animals[worst]!r} the coefficient {given[worst]:g}, but "
            f"the pedigree gives {inbred[worst]:g}. Coefficients from elsewhere cannot be used; "
            "use 'pedigree', with a PED_DEPTH that keeps the ancestors behind them."
        )


def _rows_of(ids: pl.Series, animals: pl.Series) -> Ints:
    """-1 for what is no animal."""
    rows = pc.index_in(ids.to_arrow(), value_set=animals.to_arrow()).fill_null(-1)
    return np.asarray(rows, np.int64)
