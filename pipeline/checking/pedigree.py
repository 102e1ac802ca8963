"""Doubts about a pedigree that do not concern `run`."""

import numpy as np
import polars as pl

from canonblup.checking.places import Places
from canonblup.ingest.codebook import ANIMAL_BOOK, Codebooks
from canonblup.ingest.parts import Part
from canonblup.io.tables.faults import Fault
from canonblup.job import Job
from canonblup.prepare.pedigree import Animals


def pedigree_doubts(
    job: Job, books: Codebooks, parts: list[Part], animals: Animals, attributes: dict[str, str]
) -> list[Fault]:
    places, count = Places(job, books, parts), len(books[ANIMAL_BOOK])
    doubts = places.repeats(
        ["animal", "sire", "dam"], "duplicate pedigree row(s)", "Each animal is counted once."
    )
    if "born" in animals.attributes:
        born = books[attributes["born"]].shown()
        years = born.str.extract(r"^(?:\d\d?[./]\d\d?[./])?(\d{4})(?:$|[-/.])").cast(pl.Float64)
        year = np.append(years.to_numpy(), np.nan)[np.append(animals.attributes["born"], -1)]
        early = np.zeros(count, np.bool_)
        early[animals.code[year[:-1] < np.fmax(year[animals.sire], year[animals.dam])]] = True
        doubts += places.where(
            ["animal"],
            lambda columns: early[columns["animal"]],
            lambda columns, k: "was born before one of its parents",
            "animal(s) born before a parent",
            "Check the parents and the years of birth.",
        )
    return doubts
