"""Indexes, scales and incidences: the columns that follow from an animal's breeding values alone.

They are worked out from keys of the summary, so a later command needs only a run's results.
"""

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from canonblup.io.model.file import ModelFile
from canonblup.solvers.kernels.compiled import Floats

_CANCELLED = 1e-7  # of the SD of its terms: an index that varies less has only rounding errors


def ranked_names(model: ModelFile) -> list[str]:
    """The breeding values and then the indexes. Each can have a reliability and a scale."""
    return [*model.genetic_outputs, *model.spec.index_weights]


def ranked_loading(model: ModelFile, loading: Floats) -> Floats:
    """Their rows, from the `loading` of the genetic columns on an animal's coordinates."""
    rows = [loading[: len(model.outputs)]]
    for weights in model.spec.index_weights.values():
        vector = np.array([weights.get(name, 0.0) for name in model.genetic_columns])
        row, terms = vector @ loading, np.abs(vector) @ np.linalg.norm(loading, axis=1)
        rows.append(row[None] * (np.linalg.norm(row) > _CANCELLED * terms))
    return np.vstack(rows)


def index_facts(model: ModelFile, loading: Floats) -> dict[str, Any]:
    """The summary's keys for the indexes and the scale."""
    spec, facts = model.spec, dict[str, Any]()
    lengths = np.linalg.norm(ranked_loading(model, loading), axis=1).tolist()
    deviations = dict(zip(ranked_names(model), lengths, strict=True))
    if spec.index:
        facts["index_weights"] = dict(spec.index.weights)
    if spec.index_weights:
        facts["indexes"] = {
            name: {"weights": weights, "genetic_sd": deviations[name]}
            for name, weights in spec.index_weights.items()
        }
    if scale := spec.scale:
        signs = {name: -1.0 if name in scale.reverse else 1.0 for name in deviations}
        points = {
            name: signs[name] * scale.sd / of if of else 0.0 for name, of in deviations.items()
        }
        facts["scale"] = scale.model_dump() | {"points_per_unit": points}
    return facts


def index_columns(summary: Mapping[str, Any], values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The indexes, from the genetic columns."""
    indexes = summary.get("indexes", {})
    if not indexes and "index_weights" in summary:  # as earlier releases wrote it
        indexes = {"index": {"weights": summary["index_weights"]}}
    return {
        name: reduce(add, (weight * values[of] for of, weight in index["weights"].items()))
        for name, index in indexes.items()
    }


def scaled_columns(summary: Mapping[str, Any], values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Each `<name>_scaled`, from the breeding values and the indexes."""
    if not (scale := summary.get("scale")):
        return {}
    return {
        f"{name}_scaled": scale["mean"] + points * values[name]
        for name, points in scale["points_per_unit"].items()
    }


def incidence_columns(
    summary: Mapping[str, Any], values: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Each `<trait>_incidence`, from the breeding values."""
    if "incidence" not in summary:
        return {}
    from scipy.special import ndtr

    return {
        f"{name}_incidence": ndtr(of["intercept"] + of["slope"] * values[name])
        for name, of in summary["incidence"].items()
    }


def derived_columns(summary: Mapping[str, Any], values: Mapping[str, Floats]) -> dict[str, Floats]:
    """All such columns of the run with this `summary`, for other animals. `values` has their
    genetic columns, on that run's base."""
    indexes = index_columns(summary, values)
    scaled = scaled_columns(summary, {**values, **indexes})
    return indexes | scaled | incidence_columns(summary, values)
