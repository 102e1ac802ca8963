"""What is wrong in the base, the scale, the indexes and the names of the output columns."""

from collections import Counter

from canonblup.io.errors import nearest
from canonblup.io.model.file import MARKER_COLUMNS, MARKER_DETAILS, WEIGHT_COLUMN, ModelFile
from canonblup.io.model.keys import Faults


def output_faults(model: ModelFile) -> Faults:
    spec = model.spec
    if spec.base and "pedigree" not in model.tables:
        yield "base", "names a column of the pedigree, and there is no [pedigree]. Add one."
    if not model.genetic:
        for key in (key for key in ("index", "indexes", "scale") if getattr(spec, key)):
            verb = "applies to" if key == "scale" else "weighs"
            yield key, f"{verb} breeding values, and there is no [genetic] effect. Add one."
        return
    yield from _unknown_names(model)
    yield from _taken_names(model)


def _unknown_names(model: ModelFile) -> Faults:
    spec, columns = model.spec, model.genetic_columns
    for index, weights in spec.index_weights.items():
        key = f"indexes.{index}" if index in spec.indexes else "index"
        for name in (name for name in weights if name not in columns):
            if name in spec.index_weights:
                yield f"{key}.weights", f"{name!r} is an index. Put the weights on its traits."
            else:
                yield f"{key}.weights", f"{name!r} is no trait. {nearest(name, columns)}"
    ranked = [*model.genetic_outputs, *spec.index_weights]
    for name in spec.scale.reverse if spec.scale else ():
        if name not in ranked:
            yield "scale.reverse", f"{name!r} is no trait or index. {nearest(name, ranked)}"


def _taken_names(model: ModelFile) -> Faults:
    spec, columns = model.spec, model.genetic_columns
    indexes = [*["index"] * bool(spec.index), *spec.indexes]
    endings = ["reliability", *["scaled"] * bool(spec.scale)]
    others = ["animal", "inbreeding"]
    others += [f"{name}_{end}" for name in (*model.genetic_outputs, *indexes) for end in endings]
    others += [f"{model.traits[j]}_incidence" for j in model.categories]
    others += ["chip"] * bool(spec.genotypes and spec.genotypes.impute)
    others += [WEIGHT_COLUMN] * bool(spec.genotypes and spec.genotypes.weights is not None)
    others += ["genotyped", *MARKER_COLUMNS, *MARKER_DETAILS] if spec.genotypes else []
    for name, count in Counter([*columns, *indexes, *others]).items():
        if count > 1 and name in spec.indexes:
            yield f"indexes.{name}", "is the name of another output column. Rename the index."
        elif count > 1 and name in columns:
            what = "trait" if name in spec.traits else "sum or the trait"
            yield "traits", f"{name!r} is the name of another output column. Rename the {what}."
