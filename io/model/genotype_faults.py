"""What is wrong in [genotypes], given the rest of the model."""

from canonblup.io.model.file import ModelFile
from canonblup.io.model.keys import Faults

WEIGHT_COLUMN = "marker_weight"  # in `markers`; a trait is often named weight


def genotype_faults(model: ModelFile) -> Faults:
    if not (spec := model.spec.genotypes):
        return
    if spec.nonlinear and len(model.traits) > 1 and not model.spec.index_weights:
        yield (
            "genotypes.weights",
            "nonlinear weights follow the markers' effects on one trait or on the index, and the "
            "model has several traits. Add an [index].",
        )
    for name in ["chip"] * spec.impute + [WEIGHT_COLUMN] * (spec.weights is not None):
        if name in model.genetic_columns:
            yield "traits", f"{name!r} is the name of another output column. Rename the trait."
