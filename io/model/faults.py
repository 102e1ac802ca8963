"""What is wrong in a model file whose keys are sound: names, curves and matrices."""

from collections import Counter

from canonblup.io.errors import listed, nearest
from canonblup.io.model.components import Component, components
from canonblup.io.model.covariance import BENDABLE, covariance_fault
from canonblup.io.model.file import GROUP_EFFECT, SOURCE_EFFECT, ModelFile
from canonblup.io.model.heterogeneity import heterogeneity_faults
from canonblup.io.model.keys import Faults
from canonblup.io.model.output_faults import output_faults

_TAKEN = "this name is taken. Rename the effect and set its 'columns'."


def name_faults(model: ModelFile) -> Faults:
    yield from _table_faults(model)
    yield from _relationship_faults(model)
    yield from heterogeneity_faults(model)
    spec = model.spec
    lists = {"traits": spec.traits, "genetic.maternal": spec.genetic.maternal}
    lists |= {f"fixed.{name}.traits": effect.traits or [] for name, effect in spec.fixed.items()}
    lists |= {f"random.{name}.traits": effect.traits or [] for name, effect in spec.random.items()}
    lists |= {f"trait.{name}": [name] for name in spec.trait}
    if isinstance(spec.records.weight, dict):
        lists["records.weight"] = list(spec.records.weight)
    for key, names in lists.items():
        for name, count in Counter(names).items():
            if name not in spec.traits:
                yield key, f"{name!r} is not in 'traits'. {nearest(name, spec.traits)}"
            elif count > 1:
                yield key, f"{name!r} is listed twice. List it once."
    for name in spec.random:
        if name in (*spec.fixed, "genetic", "residual", GROUP_EFFECT) or (
            spec.residual.by and name.startswith("residual:")
        ):
            yield f"random.{name}", _TAKEN
    if GROUP_EFFECT in spec.fixed:
        yield f"fixed.{GROUP_EFFECT}", _TAKEN
    for kind, effects in {"fixed": [*spec.fixed], "random": [*spec.random]}.items():
        if spec.external and SOURCE_EFFECT in effects:
            yield f"{kind}.{SOURCE_EFFECT}", _TAKEN
    for name, trait in spec.trait.items():
        if trait.censored in spec.traits:
            yield f"trait.{name}.censored", "names a trait. Name the column of its flags."
    yield from list(_curve_faults(model)) or output_faults(model)


def _table_faults(model: ModelFile) -> Faults:
    spec = model.spec
    for section, key in model.paths.values():
        if getattr(model.section(section), key) is None:
            yield f"{section}.{key}", "is missing. Give a file, a folder, a glob or a list of them."
    if "" in spec.pedigree.groups:
        yield "pedigree.groups", "holds an empty code. Write a code for the group in the pedigree."
    roles = list(spec.pedigree.columns.values())
    if len(set(roles)) < len(roles):
        yield "pedigree", f"animal, sire and dam are {listed(roles)}. Name three different columns."
    if spec.external and not model.genetic:
        yield "external", "holds breeding values, and there is no [genetic] effect. Add one."
    needs_dams = spec.genetic.maternal and not (spec.genetic.dam or spec.genetic.sire_model)
    if spec.pedigree.maternal_grandsire and needs_dams:
        yield (
            "genetic.maternal",
            "needs dams, and the pedigree has maternal grandsires in their place. Give it 'dam'.",
        )
    if "pedigree" not in model.tables and needs_dams:
        yield (
            "genetic.maternal",
            "needs dams. Add a [pedigree], or name their column of the records as 'dam'.",
        )


def _relationship_faults(model: ModelFile) -> Faults:
    pedigree, genotypes = model.spec.pedigree, model.spec.genotypes
    if not pedigree.inbreeding and (genotypes or model.metafounders):
        needing = "genotypes" if genotypes else "metafounders"
        yield "pedigree.inbreeding", f"cannot be false with {needing}, which need it. Remove it."
    if genotypes and genotypes.nonlinear and len(model.traits) > 1 and not model.spec.index_weights:
        yield (
            "genotypes.weights",
            "nonlinear weights follow the markers' effects on one trait or on the index, and the "
            "model has several traits. Add an [index].",
        )
    if not model.metafounders:
        return
    key, given = "pedigree.group_relationships", pedigree.group_relationships
    if "group_variance" in pedigree.model_fields_set:
        yield key, "stands in place of 'group_variance'. Remove one of them."
    elif not (pedigree.groups or pedigree.group_by):
        yield key, "needs groups. List them in 'groups'."
    elif given == "genotypes":
        yield from [(key, "is to be estimated from genotypes. Add [genotypes].")] * (not genotypes)
    elif pedigree.group_by:
        yield (
            key,
            "has a row for each of 'groups', so it cannot be used with 'group_by'. Remove one.",
        )
    elif fault := covariance_fault(given, list(dict.fromkeys(pedigree.groups)), definite=True):
        fault = fault.removesuffix(f" {BENDABLE}")
        yield key, fault.replace(", or estimate the matrix with 'canonblup reml'", "")
    elif max(row[k] for k, row in enumerate(given)) >= 2:
        yield key, "has a relationship of 2 or more, which leaves no Mendelian variance. Lower it."


def _curve_faults(model: ModelFile) -> Faults:
    spec = model.spec
    uses = {f"fixed.{name}.curve": effect.curve for name, effect in spec.fixed.items()}
    uses |= {f"random.{name}.curve": effect.curve for name, effect in spec.random.items()}
    uses |= {f"genetic.{key}": getattr(spec.genetic, key) for key in ("curve", "maternal_curve")}
    for key, name in uses.items():
        if name and name not in spec.curve:
            remedy = nearest(name, list(spec.curve)) if spec.curve else "Add that section."
            yield key, f"there is no [curve.{name}]. {remedy}"
    for name, curve in spec.curve.items():
        if name not in uses.values():
            yield f"curve.{name}", f'no effect has it. Give one curve = "{name}", or remove it.'
        elif curve.sums and name not in (spec.genetic.curve, spec.genetic.maternal_curve):
            yield f"curve.{name}.sums", "are of breeding values, but [genetic] has no such curve."
        if len(set(curve.read)) < len(curve.read):
            yield f"curve.{name}.columns", "names a column twice. List it once."
        low, high = curve.bounds or (0.0, -1.0)
        for key, piece in ((key, piece) for key, of in curve.sums.items() for piece in of):
            place = f"curve.{name}.sums.{key}"
            points = [x for x in (piece.at, piece.first, piece.last) if x is not None]
            if points and not curve.bounds:
                yield place, "a curve of 'columns' has no covariate. Sum it by 'coefficient'."
            elif outside := [x for x in points if not low <= x <= high]:
                yield (
                    place,
                    f"{outside[0]:g} is outside the curve. Stay within {low:g} to {high:g}.",
                )
            elif (piece.coefficient or 0) >= curve.size:
                yield (
                    place,
                    f"the curve's coefficients are 0 to {curve.size - 1}. Name one of them.",
                )


def covariance_faults(model: ModelFile, estimating: bool) -> Faults:
    missing = "is missing. Give it, or estimate it with 'canonblup reml'."
    parts, residual = components(model), model.spec.residual
    if residual.by and not residual.covariance and not (estimating and not residual.hold):
        parts = [part for part in parts if part.kind != "residual"]
        yield (
            "residual.covariance",
            "is missing. Give what 'hold' is to keep." if estimating else missing,
        )
    for part in parts:
        if part.given is None and not estimating:
            yield part.key, missing
        elif part.given is None and part.hold:
            yield part.key, "is missing. Give the values that 'hold' is to keep."
        elif part.given is not None and (
            fault := covariance_fault(part.given, part.labels, part.kind == "residual")
        ):
            yield part.key, fault
    yield from dict.fromkeys(fault for part in parts for fault in _hold_faults(part))


def _hold_faults(part: Component) -> Faults:
    pairs = part.hold if isinstance(part.hold, list) else []
    for name in (name for pair in pairs for name in pair):
        if name not in part.labels:
            key = part.key.rpartition(".covariance")[0] + ".hold"
            yield key, f"{name!r} is no row of the covariance. {nearest(name, part.labels)}"
