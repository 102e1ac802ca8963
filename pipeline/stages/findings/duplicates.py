"""Records, and whole files, that are there twice."""

from collections import defaultdict

import numpy as np
import polars as pl

from canonblup.io.model.file import ModelFile
from canonblup.io.store.store import Store
from canonblup.io.tables.faults import EXAMPLES, Fault
from canonblup.job.job import Job
from canonblup.stages.findings.places import Places
from canonblup.stages.ingest.inspection import report
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.records import RecordCleaner

_SAMPLE = 100_000
_WIDEST_SCALE = 9  # of scores, as from 0 to 9
_ALIKE = 3.0  # how much more often an animal's own records agree than any two, at most


def refuse_copied_files(
    job: Job, places: Places, records: RecordCleaner, parts: list[Part]
) -> None:
    """Files with the same records, in whatever format and order. A lake table's log has the last
    word on its files, and a single record, or the scores of two visits to a herd, may agree by
    chance."""
    plain = {p.name: p for p in job.partitions["records"] if not p.member}
    rows, by_size = defaultdict[str, int](int), defaultdict[int, list[str]](list)
    for part in parts:
        rows[part.source] += part.file.rows * (part.source in plain)
    for name, count in rows.items():
        by_size[count].append(name)
    rivals = {name for count, names in by_size.items() if count and names[1:] for name in names}
    sums = dict.fromkeys(filter(rivals.__contains__, rows), 0)
    for part, hashes in places.hashes([*records.book_of, *records.numeric.values()], rivals):
        sums[part.source] = (sums[part.source] + int(hashes.sum())) % (1 << 64)
    scores = bool(sums) and _only_scores(job.model, records, parts)
    first, alike, copies, doubts = dict[object, str](), dict[int, str](), [], []
    for name, total in sums.items():
        whole = job.fingerprints["records"][name], str(plain[name].keys)
        key = total, (rows[name] > 1 and not scores) or whole
        if (original := first.setdefault(key, name)) != name:
            copies.append(f"{name} holds the very same records as {original}")
        elif rows[name] > 1 and (original := alike.setdefault(total, name)) != name:
            doubts.append(f"{name} agrees with {original} in every column of the model")
    if doubts:
        remedy = "Scores can agree by chance, so both are used. If one is a copy, remove it."
        job.warn(
            str(Fault("file(s) that may repeat another", len(doubts), doubts[:EXAMPLES], remedy))
        )
    if copies:
        remedy = "They would count twice. Remove one of the files, or take it out of 'path'."
        report(job, Fault("file(s) that repeat another", len(copies), copies[:EXAMPLES], remedy))


def _only_scores(model: ModelFile, records: RecordCleaner, parts: list[Part]) -> bool:
    """Whether every trait lies between two whole numbers that are close together."""
    columns = [records.numeric[name] for name in model.traits]
    ends = np.array([[part.facts["ranges"][c] for part in parts] for c in columns], float)
    width = np.fmax.reduce(ends, (1, 2)) - np.fmin.reduce(ends, (1, 2))
    return not (np.any(ends % 1 > 0) or np.any(width > _WIDEST_SCALE))


def duplicate_records(
    job: Job, places: Places, records: RecordCleaner, parts: list[Part], thorough: bool
) -> list[Fault]:
    traits = [records.numeric[name] for name in job.model.traits]
    design = [*records.book_of, *records.covariates.values()]
    names = list(dict.fromkeys([*design, *traits]))
    tally = places.tally(names)
    extra = int((tally[1] - 1).sum())
    if not extra:
        return []
    if not thorough:
        # Scores and counts repeat by chance, where records have nothing else to tell them apart.
        alike = places.tally(design)[1].astype(float)
        expected = (
            _ALIKE * _agreement(job.store, parts, names, traits) * (alike * (alike - 1)).sum() / 2
        )
        if extra < (alike - 1).sum() and extra <= expected + 3 * expected**0.5:
            return []
    return places.repeats(
        names,
        tally,
        "duplicate record(s), equal in every column of the model",
        "Each is used: remove those that were entered twice.",
    )


def _agreement(store: Store, parts: list[Part], names: list[str], traits: list[str]) -> float:
    """The chance that two distinct records have the same values of all traits."""
    step = sum(part.file.rows for part in parts) // _SAMPLE + 1
    pieces = (pl.DataFrame(store.arrays(part.file, names)).gather_every(step) for part in parts)
    sample = pl.concat(pieces).unique()
    counts = sample.group_by(traits).len()["len"].to_numpy().astype(float)
    return float(np.sum(counts * (counts - 1)) / max(len(sample) * (len(sample) - 1), 1))
