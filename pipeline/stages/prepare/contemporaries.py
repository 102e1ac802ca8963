"""Chooses the contemporary groups that chunks absorb, and which of them share a chunk."""

from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from canonblup.io.model.file import Effect
from canonblup.io.store.store import Store
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.model.curves import Columns
from canonblup.stages.ingest.codebook import JOINT, Codebook
from canonblup.stages.ingest.parts import Part, scan
from canonblup.stages.ingest.records import RecordCleaner
from canonblup.stages.prepare.census import Census
from canonblup.stages.prepare.pedigree import Animals

Keys = NDArray[np.uint64]

_FEW_LEVELS = 64  # of a fixed effect, which the coarse solve then takes
GROUP_RECORDS = 12  # on average; smaller levels, such as litters, are no contemporary groups
_PAIRS = 2000  # of dams and daughters
_TELLING = 0.25  # of the pairs must agree beyond chance


def absorbed_effect(
    job: Job, records: RecordCleaner, parts: list[Part], census: Census, levels: dict[str, int]
) -> Effect | None:
    """The fixed class effect with the most levels, or a random one that subdivides it, as
    herd-years do herds. Approximate reliabilities need the fixed one."""
    classes = [effect for effect in job.model.fixed if effect.columns and effect.is_class]
    fixed = max(classes, key=lambda effect: levels[effect.name], default=None)
    least, most = levels[fixed.name] if fixed else 0, census.records // GROUP_RECORDS
    finer = [e for e in job.model.random if e.is_class and least < levels.get(e.name, 0) <= most]
    if job.options.reliability == "approximate":
        return fixed
    for effect in sorted(finer, key=lambda effect: -levels[effect.name]):
        inner, outer = records.column(effect), records.column(fixed) if fixed else None
        if not (inner and outer and least > _FEW_LEVELS) or nested(
            job.store, parts, census, inner, outer
        ):
            return effect
    return fixed


def nested(store: Store, parts: list[Part], census: Census, inner: str, outer: str) -> bool:
    """Whether nearly all records have the same outer level as the others of their inner one."""
    around, strays = np.full(len(census.counts[inner]) + 1, -1, np.int32), 0
    for part in parts:
        codes = store.arrays(part.file, [inner, outer])
        new = around[codes[inner]] < 0
        around[codes[inner][new]] = codes[outer][new]
        strays += int(np.sum((around[codes[inner]] != codes[outer]) | (codes[inner] < 0)))
    return bool(strays < census.records / 20)


def neighbours(
    job: Job, parts: list[Part], column: str, book: Codebook, animals: Animals
) -> Keys | None:
    """By level, keys that put the levels of one herd next to each other, so that dam lines stay
    within a chunk. The herd is the piece of the label that daughters most share with their dams.
    None if there is no such piece."""
    sample = animals.shown[:: len(animals.shown) // (10 * _PAIRS) + 1]
    sample = sample[animals.dam[sample] >= len(animals.groups)]
    codes, level = animals.code[np.stack([sample, animals.dam[sample]])], dict[int, int]()
    task = partial(_levels_of, np.unique(codes), column)
    for of_part in scan(job, "herds", parts, ["animal", column], task):
        level |= of_part
    pairs = pl.Series(codes.ravel()).replace_strict(level, default=-1).to_numpy().reshape(2, -1)
    pairs = pairs[:, pairs.min(axis=0) >= 0]
    if not pairs.size:
        return None
    labels, label = pl.Series("label", book.labels()).to_frame(), pl.col("label")
    words = label.str.extract_all(f"[^{JOINT}_:/. -]+")
    pieces = [label.str.split(JOINT).list.get(k, null_on_oob=True) for k in range(4)]
    pieces += [words.list.get(k, null_on_oob=True) for k in range(3)]
    pieces += [label.str.head(-k) for k in range(1, 9)]
    own, of_dam = (
        labels[codes]
        .select(piece.fill_null("").hash().alias(str(k)) for k, piece in enumerate(pieces))
        .to_numpy()
        for codes in pairs[:, :: pairs.shape[1] // _PAIRS + 1]
    )
    by_chance = np.mean(own == np.roll(of_dam, len(own) // 2, axis=0), axis=0)
    by_chance = np.maximum(by_chance, np.mean(own == np.roll(of_dam, 1, axis=0), axis=0) / 2)
    agreement = np.mean(own == of_dam, axis=0) - by_chance
    if agreement.max() < _TELLING:
        return None
    # The first of the nearly equal ones, so that a few new records do not change the choice.
    herd = pieces[int(np.argmax(agreement > agreement.max() - 0.05))].fill_null("")
    high, low = labels.select(herd.hash().alias("herd"), label.hash()).to_numpy().T
    keys: Keys = high >> np.uint64(32) << np.uint64(31) | low >> np.uint64(33)
    return keys


def _levels_of(animals: Ints, column: str, columns: Columns) -> dict[int, int]:
    at = pl.Series(columns["animal"]).is_in(pl.Series(animals).implode()).to_numpy()
    return dict(zip(columns["animal"][at].tolist(), columns[column][at].tolist(), strict=True))
