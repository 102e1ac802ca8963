"""The summary of the data that `check` prints."""

from collections import Counter
from typing import Any

import numpy as np

from canonblup.job.demand import needed_bytes
from canonblup.job.job import Job
from canonblup.job.memory import RUNTIME, format_size
from canonblup.solvers.genomic.single_step import SingleStep
from canonblup.solvers.pedigree.order import heights
from canonblup.stages.ingest.parts import Part
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.partition import genomic_bytes
from canonblup.stages.prepare.census import Census
from canonblup.stages.prepare.data import count_levels
from canonblup.stages.prepare.pedigree import Animals
from canonblup.stages.prepare.quality import Controlled

Figures = list[tuple[str, str]]

_PATTERNS = 8


def figures(
    job: Job,
    animals: Animals | None,
    records: RecordCleaner,
    parts: list[Part],
    census: Census | None,
    step: SingleStep | None,
) -> Figures:
    found = _of_pedigree(animals) if animals and job.model.genetic else []
    if census:
        found += _of_records(job, records, parts, census)
    if animals and census:
        model = job.model
        rows = len(animals.code) + (int(np.count_nonzero(step.coding.per_copy)) if step else 0)
        equations = rows * sum(e.terms * len(e.traits) for e in model.genetic) + sum(
            int(census.in_use(records.column(e), e).sum()) * e.terms * len(e.traits)
            for e in (*model.fixed, *model.random)
        )
        memory = format_size(needed_memory(job, animals, records, census, step) + RUNTIME)
        found.append(("Equations", f"{equations:,}"))
        found.append(("Memory needed", f"{memory}; the budget is {format_size(job.budget.limit)}"))
    return found


def genotype_figures(passed: Controlled | None) -> Figures:
    if not passed:
        return []
    facts = passed.facts
    return [
        ("Genotyped animals", f"{facts['animals']:,} used, of {facts['samples']:,} samples"),
        *(
            (f"  chip {of['chip']}", f"{of['samples']:,} samples{_imputed(of)}")
            for of in facts.get("chips", ())
        ),
        ("Markers", f"{facts['markers_used']:,} used, of {facts['markers']:,}"),
        *(
            (f"  {reason}", f"{count:,} left out")
            for reason, count in facts["markers_left_out"].items()
        ),
    ]


def _imputed(chip: dict[str, Any]) -> str:
    accuracy = chip["accuracy"]
    return "" if accuracy is None else f", imputed with an accuracy of {accuracy:.2f}"


def needed_memory(
    job: Job, animals: Animals, records: RecordCleaner, census: Census, step: SingleStep | None
) -> int:
    levels = sum(count_levels(job.model, records, census).values())
    return needed_bytes(job, len(animals), levels)[0] + genomic_bytes(step)


def _of_pedigree(animals: Animals) -> Figures:
    groups = len(animals.groups)
    sire, dam = (np.where(p < groups, np.int32(-1), p) for p in (animals.sire, animals.dam))
    rows, depth = (
        animals.shown,
        heights(sire, np.where(animals.named(dam) | (dam < 0), dam, sire[dam])).max() + 1,
    )
    sire, dam = (
        sire[rows],
        np.where(animals.named(dam) | (dam < 0), dam, sire[dam])[rows],
    )  # or her sire
    known = np.bincount((sire >= 0).astype(np.int8) + (dam >= 0), minlength=3)
    sires, dams = (np.count_nonzero(np.bincount(p[p >= 0])) for p in (sire, dam))
    inbreeding, second = (
        animals.inbreeding[rows],
        "dams" if len(rows) == len(animals) else "grandsires",
    )
    found = [
        ("Animals", f"{len(rows):,}"),
        ("Known parents", f"both {known[2]:,}, one {known[1]:,}, none {known[0]:,}"),
        (f"Sires and {second}", f"{sires:,} and {dams:,}"),
        ("Generations", f"{depth:,}"),
        (
            "Inbreeding",
            f"{np.count_nonzero(inbreeding > 1e-12):,} inbred, mean {inbreeding.mean():.4f}, "
            f"highest {inbreeding.max():.4f}",
        ),
    ]
    return found + [("Genetic groups", f"{groups:,}")] * bool(groups)


def _of_records(job: Job, records: RecordCleaner, parts: list[Part], census: Census) -> Figures:
    model, recorded = job.model, np.count_nonzero(census.counts["animal"])
    ignored = f"; {census.empty:,} more have no trait" if census.empty else ""
    ignored += f"; records.where leaves out {census.excluded:,}" if census.excluded else ""
    whose = f" of {recorded:,} animals" if model.genetic else ""
    found = [("Records", f"{census.records:,}{whose}{ignored}")]
    for j, trait in enumerate(model.traits):
        moments = census.moments[f"y{j}"]
        spread = f", mean {moments.mean:.6g}, SD {moments.deviation:.4g}" if moments.count else ""
        found.append((f"  {trait}", f"{moments.count:,} observations{spread}"))
    patterns: Counter[int] = Counter()
    for part in parts:
        kinds, counts = np.unique_counts(job.store.arrays(part.file, ["pattern"])["pattern"])
        patterns.update(dict(zip(kinds.tolist(), counts.tolist(), strict=True)))
    found.append(("Patterns of gaps", f"{len(patterns):,} (x is observed, in the order above)"))
    for pattern, count in patterns.most_common(_PATTERNS):
        shown = "".join(".x"[pattern >> j & 1] for j in range(len(model.traits)))
        found.append((f"  {shown}", f"{count:,} records"))
    for effect in (*model.fixed, *model.random):
        if effect.columns:
            levels = census.in_use(records.column(effect), effect).sum()
            found.append((f"Levels of {effect.name}", f"{levels:,}"))
    return found
