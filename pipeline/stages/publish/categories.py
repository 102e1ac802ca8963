"""What is published of categorical traits: thresholds, shares and incidences."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from canonblup.io.model.file import ModelFile
from canonblup.job.job import Job
from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.passes.chunk import basis_values, incidence
from canonblup.stages.prepare.data import Data, sample_records
from canonblup.stages.prepare.system import System
from canonblup.stages.publish.animals import AnimalValues
from canonblup.stages.solve.stage import Categories


def category_facts(file: ModelFile, data: Data, found: dict[int, Categories]) -> dict[str, Any]:
    """Keys of the summary. The shares are of the records in use."""
    if not found:
        return {}
    shares = {
        file.traits[j]: {
            "categories": file.categories[j],
            "records": data.categories[j].used.tolist(),
            "observed": (data.categories[j].used / data.categories[j].used.sum()).tolist(),
            "expected": (of.expected / of.expected.sum()).tolist(),
        }
        for j, of in found.items()
    }
    thresholds = {file.traits[j]: of.thresholds.tolist() for j, of in found.items()}
    return {"thresholds": thresholds, "categories": shares}


def incidence_facts(job: Job, data: Data, system: System, values: AnimalValues) -> dict[str, Any]:
    """By trait, an animal's incidence is Phi(`intercept` + `slope` x its breeding value).

    The offspring of an average recorded animal have the share that was recorded. Around their mean,
    liabilities vary by all that their one parent leaves open.
    """
    if not (data.categories and job.model.genetic):
        return {}
    from scipy.special import ndtri

    file, sample = job.model, sample_records(job, data)
    facts, scale, passed = {}, values.scale, 1.0 if file.spec.genetic.sire_model else 0.5
    for j, counts in data.categories.items():
        rows = data.row_of[np.flatnonzero(data.census.seen["animal"] >> j & 1)]
        average = scale.genetic(values.coordinates.mean(rows)[None], j + 1)[j, 0]
        explained = np.square(passed * scale.loading[j]).sum()
        slope = passed / np.sqrt(_variance(system, j, sample) - explained)
        share = 1 - counts.recorded[0] / counts.recorded.sum()
        intercept = ndtri(share) - slope * average
        facts[file.traits[j]] = {"intercept": float(intercept), "slope": float(slope)}
    return {"incidence": facts}


def _variance(system: System, j: int, sample: Mapping[str, Any]) -> float:
    """Of a record, about its fixed effects."""
    model, design = system.model, system.model.design
    by_level: dict[tuple[object, ...], Floats] = {}
    for term in (term for term in model.terms if not model.blocks[term.block].prior.fixed):
        slot, entries = design.slots[term.slot], np.ones((1, 1))
        if term.slot == ANIMALS and design.basis:
            entries = basis_values(design, sample)
        elif slot.covariate:
            entries = np.array(incidence(slot, sample)[1])[:, None]
        key = term.block, term.whose, slot.column
        by_level[key] = by_level.get(key, 0.0) + entries @ term.loading[j :: design.traits]
    total = sum(np.square(rows).sum(axis=1).mean() for rows in by_level.values())
    own, of_dam = (by_level.get((ANIMALS, whose, "animal"), 0.0) for whose in ("own", "dam"))
    shared = np.atleast_2d(own * of_dam).sum(axis=1).mean()  # twice their relationship of a half
    return float(total + shared + model.residual.covariance[j, j])
