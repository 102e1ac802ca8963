"""The traits that [heterogeneity] scales, and what can be wrong in its keys."""

from collections import Counter

from canonblup.io.errors import nearest
from canonblup.io.model.file import ModelFile
from canonblup.io.model.keys import Faults

TABLE_COLUMNS = ("trait", "records", "relative_sd", "factor")  # after those of the classes


def scaled_traits(model: ModelFile) -> tuple[int, ...]:
    spec = model.spec.heterogeneity
    wanted = (spec.traits or model.traits) if spec else []
    return tuple(
        j for j, name in enumerate(model.traits) if name in wanted and j not in model.limited
    )


def heterogeneity_faults(model: ModelFile) -> Faults:
    if not (spec := model.spec.heterogeneity):
        return
    for key, names in (("columns", spec.columns), ("traits", spec.traits or [])):
        for name in (name for name, count in Counter(names).items() if count > 1):
            yield f"heterogeneity.{key}", f"{name!r} is listed twice. List it once."
    key = "heterogeneity.columns"
    for name in spec.columns:
        if name in model.traits:
            yield key, f"{name!r} is a trait. Name classes such as herds here, and it in 'traits'."
        elif model.genetic and name == model.spec.records.animal:
            yield key, f"{name!r} names the animals. Name classes such as herds and years."
        elif name in TABLE_COLUMNS:
            yield (
                key,
                f"heterogeneity.parquet has its own column {name!r}. Rename that of the records.",
            )
    key, unscaled = "heterogeneity.traits", "A liability's variance is not seen in its records"
    for name in spec.traits or []:
        if name not in model.traits:
            yield key, f"{name!r} is not in 'traits'. {nearest(name, model.traits)}"
        elif model.traits.index(name) in model.limited:
            yield (
                key,
                f"{name!r} is categorical or censored. {unscaled}, so list linear traits only.",
            )
    if not spec.traits and not scaled_traits(model):
        yield "heterogeneity", "is for linear traits, and the model has none. Remove the section."
