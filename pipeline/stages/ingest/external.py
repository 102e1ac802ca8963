"""Reads the proofs from elsewhere, and those that we sent there."""

from typing import NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.model.file import ModelFile
from canonblup.io.sources.partition import Partition
from canonblup.io.store.manifest import Entry
from canonblup.io.tables.faults import EXAMPLES, Fault, refuse
from canonblup.io.tables.reader import Wanted, read_batches
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.stages.ingest.codebook import Codebook
from canonblup.stages.ingest.lookalikes import why_unmatched
from canonblup.stages.ingest.problems import problems, store_problems

_KIND = "unknown_proofs"


class ProofTable(NamedTuple):
    rows: Ints  # of the pedigree
    values: Floats  # x traits, with NaN for none
    reliabilities: Floats


class Exchange(NamedTuple):
    """With one source."""

    received: ProofTable
    sent: ProofTable | None


def read_external(job: Job, book: Codebook, row_of: Ints, groups: int) -> list[Exchange]:
    """Proofs of animals that the pedigree lacks are left out, and listed."""
    job.store.retain(_KIND, ())

    def read(table: str, source: str) -> ProofTable:
        frame, warnings = _read(job.partitions[table], job.model, source)
        job.warn(*warnings)
        rows = _rows(book, row_of, frame["animal"])
        known = rows >= groups
        if not known.all():
            _report_unknown(job, table, frame.filter(~known), book, row_of, bool(known.any()))
        numbers = (
            frame.select(f"{kind}{j}" for j in range(len(job.model.traits))).to_numpy()[known]
            for kind in "vr"
        )
        return ProofTable(rows[known], *numbers)

    return [
        Exchange(
            read(f"external.{name}", name),
            None if spec.sent is None else read(f"sent.{name}", name),
        )
        for name, spec in job.model.spec.external.items()
    ]


def _read(
    partitions: list[Partition], model: ModelFile, source: str
) -> tuple[pl.DataFrame, list[str]]:
    """The columns `file`, `row` and `animal`, and v0, r0, ... for the values and reliabilities.
    Also returns warnings."""
    spec, traits = model.spec.external[source], model.traits
    names = {f"v{j}": name for j, name in enumerate(traits)}
    names |= {f"r{j}": f"{name}_reliability" for j, name in enumerate(traits)}
    wanted = Wanted(
        ids=(spec.animal,),
        numbers=tuple(names.values()),
        dispensable=tuple(names.values()),
        missing=tuple(spec.missing),
        unknown=model.unknown_animals,
        section=f"external.{source}",
    )
    batches = [(of.name, batch) for of in partitions for batch in read_batches(of, spec, wanted)]
    warnings = [text for _, batch in batches for text in batch.notes.warnings]
    frame = pl.concat(
        pl.DataFrame(
            {"row": batch.rows, "animal": batch.ids[spec.animal]}
            | {stored: batch.numbers[name] for stored, name in names.items()}
        ).with_columns(file=pl.lit(file))
        for file, batch in batches
    )

    def check(bad: pl.Expr, shown: str, kind: str, remedy: str) -> None:
        if len(rows := frame.filter(bad)):
            places = rows.head(EXAMPLES).select("file", "row", "animal", value=shown).iter_rows()
            examples = [
                f"{file}, row {row}: {animal!r}"
                + ("" if shown == "animal" else f" has {names[shown]} = {value:g}")
                for file, row, animal, value in places
            ]
            refuse(Fault(kind, len(rows), examples, remedy))

    for j, name in enumerate(traits):
        value, reliability = pl.col(f"v{j}"), pl.col(f"r{j}")
        check(
            reliability.is_not_nan() & ~reliability.is_between(0, 1),
            f"r{j}",
            f"reliabilities of {name!r} outside 0 to 1",
            "Correct them; a percentage must be divided by 100.",
        )
        check(
            value.is_not_nan() & reliability.is_nan(),
            f"v{j}",
            f"proof(s) of {name!r} without a reliability",
            f"Give each its {names[f'r{j}']}, or leave the proof empty.",
        )
        bare = frame.filter(value.is_nan() & reliability.is_not_nan() & (reliability > 0))
        if len(bare):
            warnings.append(
                f"{bare['file'][0]}, row {bare['row'][0]}: {len(bare):,} reliabilities of {name!r} "
                "have no proof, and are not used. Add the proofs, or leave the reliabilities empty."
            )
    proven = pl.any_horizontal(pl.col(f"v{j}").is_not_nan() for j in range(len(traits)))
    if (frame := frame.filter(proven)).is_empty():
        raise InputError(
            f"{partitions[0].name}: there is no proof of {listed(traits)}. Give columns such as "
            f"{traits[0]!r} and {names['r0']!r}."
        )
    repeated = pl.col("animal").is_not_null() & ~pl.col("animal").is_first_distinct()
    check(repeated, "animal", "repeated proof(s)", "Keep one row for each animal of a source.")
    return frame, warnings


def _rows(book: Codebook, row_of: Ints, animals: pl.Series) -> Ints:
    """In the pedigree, or -1."""
    rows, places = np.full(len(animals), -1), animals.to_frame("label").with_row_index("place")
    for first, labels in book.segments():
        found = labels.to_frame("label").with_row_index("code", first).join(places, on="label")
        found = found.filter(pl.col("code") < len(row_of))
        rows[found["place"].to_numpy()] = row_of[found["code"].to_numpy()]
    return rows


def _report_unknown(
    job: Job, table: str, rows: pl.DataFrame, book: Codebook, row_of: Ints, others_known: bool
) -> None:
    names = rows["animal"].drop_nulls()
    finding = (
        f"{rows['file'][0]}, row {rows['row'][0]}: {len(rows):,} animal(s) with a proof are not in "
        f"the pedigree, such as {listed(names.head(5).to_list())}."
    )
    cause = why_unmatched(names, book.among(row_of >= 0))
    if not others_known:
        raise InputError(f"{finding} {cause} Check that both tables write IDs the same way.")
    remedy = "Their proofs are left out, and listed in the problems. Add them to the pedigree."
    job.warn(" ".join(filter(None, [finding, cause, remedy])))
    reason = "animal with a proof is not in the pedigree: left out"
    listing = problems(rows["file"], rows["row"], rows["animal"], reason)
    job.problems += job.store.put(_KIND, table, Entry(store_problems(job.store, [listing]))).files
