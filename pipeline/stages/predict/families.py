"""The parents of newly genotyped animals, and what they pass on beside their markers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.published import POLYGENIC
from canonblup.io.model.schema import Pedigree
from canonblup.io.sources.partition import Partition
from canonblup.io.tables.labels import UNKNOWN_ANIMAL
from canonblup.io.tables.reader import Wanted, read_batches
from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.stages.ingest.reading import animals_in
from canonblup.stages.predict.results import Results

ROLES = ("sire", "dam")
_LISTED = {"animal": pl.String, "sire": pl.String, "dam": pl.String, "dam_share": pl.Float64}


@dataclass(frozen=True)
class Families:
    """By animal."""

    parents: pl.DataFrame  # `sire` and `dam`, as IDs
    known: Flags  # whether a pedigree has it
    polygenic: Floats  # x genetic columns
    by_pedigree: Floats  # x columns of reliabilities: without any genotypes
    before: Floats  # the same with the run's genotypes
    genotyped: Flags  # in the run
    warnings: list[str]


def find_families(
    results: Results, facts: dict[str, Any], animals: pl.Series, pedigree: list[Partition]
) -> Families:
    """`pedigree` has the parents of those that the run lacks, and overrules it for the others."""
    table, warnings = _with_ancestors(results, facts, animals, pedigree)
    places, reliabilities = table["place"].to_numpy(), list(facts["information"])
    stored = results.rows(POLYGENIC, places)
    links = stored.select(":sire", ":dam").fill_null(-1).to_numpy().T
    published = results.rows(
        "breeding_values", np.concatenate([places, *links]), ["animal", *reliabilities]
    )
    of_run = [published["animal"].slice(k * len(places), len(places)) for k in (1, 2)]
    # The run has no name for a group, or for a dam of whom only the sire is known.
    named = [table[role].set(table[role].is_in([*facts["groups"]]), None) for role in ROLES]
    named[1] = named[1].set((table["dam_share"] < 0.5).fill_null(False), None)
    other = [
        new.is_not_null() & new.ne_missing(old) for new, old in zip(named, of_run, strict=True)
    ]
    corrected = (other[0] | other[1]).to_numpy() & (places >= 0)
    if corrected.any():
        warnings.append(
            f"{corrected.sum():,} animal(s), such as {_some(table['animal'].filter(corrected))}, "
            f"have other parents in {pedigree[0].name} than in the run. The new parents are used."
        )
    new = table["dam_share"].is_not_null().to_numpy() & ((places < 0) | corrected)
    strangers = (places < 0) & ~new & ~table["animal"].is_in([*facts["groups"]]).to_numpy()
    if len(lost := table["animal"].filter(strangers & (np.arange(len(places)) >= len(animals)))):
        warnings.append(
            f"{len(lost):,} parent(s), such as {_some(lost)}, are not in the run and have no row "
            f"in {pedigree[0].name}, so they are taken as founders. Check their IDs."
        )

    genetic = len(facts["constant"])
    values = np.hstack(
        [
            _numbers(stored, [*facts["constant"], *reliabilities]),
            _numbers(published.head(len(places)), reliabilities),
        ]
    )
    for name, of_group in facts["groups"].items():
        values[(table["animal"] == name).to_numpy(), :genetic] = of_group
    _inherit(table, new, values, genetic, facts["inbreeding"])
    own = slice(len(animals))
    parents = [of.zip_with(pl.Series(new), old) for of, old in zip(named, of_run, strict=True)]
    by_pedigree, before = np.split(values[own, genetic:], 2, axis=1)
    return Families(
        pl.DataFrame(dict(zip(ROLES, parents, strict=True)))[own],
        ~strangers[own],
        values[own, :genetic],
        by_pedigree,
        before,
        (stored[":sample"].fill_null(-1).to_numpy() >= 0)[own] & ~new[own],
        warnings,
    )


def _some(animals: pl.Series) -> str:
    return listed(animals.head(3).to_list())


def _numbers(table: pl.DataFrame, columns: list[str]) -> Floats:
    found = [table[name].fill_null(0.0).to_numpy() for name in columns]
    return np.array(found, float).reshape(len(columns), table.height).T


def _inherit(table: pl.DataFrame, new: Flags, values: Floats, genetic: int, inbred: float) -> None:
    """Gives the `new` rows their parents' shares of the `genetic` values, and the squares of those
    shares of the reliabilities that follow. A generation at a time. Where calves are usually
    `inbred`, their parents' values are correlated, and so their mean varies more."""
    ids, rows = table["animal"], np.arange(table.height)
    parents = [table[role].replace_strict(ids, rows, default=-1).to_numpy() for role in ROLES]
    shares = np.full(table.height, 0.5), table["dam_share"].to_numpy()
    powers, waiting = 1 + (np.arange(values.shape[1]) >= genetic), np.append(new, False)
    while waiting.any():
        if not len(ready := np.flatnonzero(waiting[:-1] & ~waiting[parents].any(axis=0))):
            raise InputError(
                f"--pedigree: there is a loop among the ancestors of "
                f"{_some(ids.filter(waiting[:-1]))}. Correct it."
            )
        values[ready] = sum(
            (share * (parent >= 0))[ready, None] ** powers * values[parent[ready]]
            for parent, share in zip(parents, shares, strict=True)
        )
        both = ready[np.minimum(*parents)[ready] >= 0]
        values[both, genetic:] *= 1 + 2 * inbred / (1 + inbred)
        waiting[ready] = False


def _with_ancestors(
    results: Results, facts: dict[str, Any], animals: pl.Series, pedigree: list[Partition]
) -> tuple[pl.DataFrame, list[str]]:
    """The animals, and then their ancestors as far as the run. Each has its `place` there, and
    what the `pedigree` says of it."""
    tables, warnings, wanted = list[pl.DataFrame](), list[str](), animals
    while len(wanted):
        table = pl.DataFrame({"animal": wanted, "place": results.places(wanted)})
        asked = table.filter((pl.col("place") < 0) | (not tables))["animal"]
        rows = _rows_of(asked, pedigree, facts, warnings)
        tables.append(table.join(rows, "animal", "left", maintain_order="left"))
        parents = pl.concat([rows[role] for role in ROLES]).drop_nulls().unique(maintain_order=True)
        wanted = parents.filter(~parents.is_in(pl.concat(tables)["animal"].implode()))
    return pl.concat(tables), list(dict.fromkeys(warnings))


def _rows_of(
    animals: pl.Series, pedigree: list[Partition], facts: dict[str, Any], warnings: list[str]
) -> pl.DataFrame:
    """A file is read as the run's pedigree was, or else by the columns animal, sire and dam."""
    found, spec = [pl.DataFrame(schema=_LISTED)], Pedigree.model_validate(facts["pedigree"] or {})
    plain = Pedigree(missing=spec.missing, unknown=spec.unknown, groups=spec.groups)
    for partition in pedigree if len(animals) else ():
        errors = []
        for way in (spec, spec.model_copy(update={"group_by": []}), plain):
            try:
                pieces = _read(partition, way, [*facts["groups"]], warnings)
                found += [of.filter(pl.col("animal").is_in(animals.implode())) for of in pieces]
                break
            except InputError as error:
                errors.append(error)
        else:
            raise errors[1]
    rows = pl.concat(found).unique(maintain_order=True)
    if len(twice := rows.filter(pl.col("animal").is_duplicated())["animal"].unique().sort()):
        raise InputError(
            f"{pedigree[0].name}: {_some(twice)} has conflicting rows, with different parents. "
            "Keep one row for each animal."
        )
    return rows


def _read(
    partition: Partition, spec: Pedigree, groups: list[str], warnings: list[str]
) -> Iterator[pl.DataFrame]:
    """Of the groups that `group_by` makes, only the run's `groups` have an effect yet."""
    codes = (*(UNKNOWN_ANIMAL if spec.unknown is None else ("", *spec.unknown)), *spec.missing)
    wanted = Wanted(
        ids=tuple(spec.columns.values()),
        classes=tuple(spec.group_by),
        missing=tuple(spec.missing),
        unknown=tuple(code for code in codes if code not in spec.groups),
    )
    names = {"animal": spec.animal, "sire": spec.sire, "dam": spec.maternal_grandsire or spec.dam}
    for batch in read_batches(partition, spec, wanted):
        warnings += batch.notes.warnings
        table = pl.DataFrame({role: animals_in(batch, name) for role, name in names.items()})
        if spec.group_by:
            group = pl.concat_str([batch.classes[name] for name in spec.group_by], separator=":")
            for role in ROLES:
                label = f"{role}:" + group
                table = table.with_columns(
                    pl.col(role).fill_null(pl.when(label.is_in(groups)).then(label))
                )
        yield table.with_columns(dam_share=0.25 if spec.maternal_grandsire else 0.5)
