"""What is wrong in the base, the indexes and the names of the output columns."""

from collections import Counter

from canonblup.io.errors import nearest
from canonblup.io.model.file import MARKER_COLUMNS, MARKER_DETAILS, ModelFile
from canonblup.io.model.keys import Faults


def output_faults(model: ModelFile) -> Faults:
    spec, columns = model.spec, model.genetic_columns
    if spec.base and "pedigree" not in model.tables:
        yield "base", "names a column of the pedigree, and there is no [pedigree]. Add one."
    if spec.index and not model.genetic:
        yield "index", "weighs breeding values, and there is no [genetic] effect. Add one."
    for name in spec.index.weights if spec.index and model.genetic else ():
        if name not in columns:
            yield "index.weights", f"{name!r} is no trait. {nearest(name, columns)}"
    others = ["animal", "inbreeding", *(f"{name}_reliability" for name in model.genetic_outputs)]
    others += ["genotyped", *MARKER_COLUMNS, *MARKER_DETAILS] if spec.genotypes else []
    for name, count in Counter([*columns, *others, *["index"] * bool(spec.index)]).items():
        if count > 1 and name in columns:
            what = "trait" if name in spec.traits else "sum or the trait"
            yield "traits", f"{name!r} is the name of another output column. Rename the {what}."
