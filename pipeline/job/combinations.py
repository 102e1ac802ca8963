"""The options that cannot fit some features of a model."""

from canonblup.io.errors import InputError
from canonblup.io.model.file import ModelFile
from canonblup.job.options import Options

CURVES, CLASSES = "a random or genetic curve", "residual classes"
ANIMAL_CURVES = "a genetic or permanent curve"
FOSTER, GRANDSIRES = "dams named in the records", "maternal grandsires named in the records"
GENOTYPES, METAFOUNDERS = "genotypes", "metafounders"
BY_TRAIT = "weights by trait"
LIMITED, EXTERNAL = "categorical or censored traits", "external proofs"
REDUCED, DUPLICATION = "--reduced", "--trait-models duplication"
PLAIN = "a model without a genetic effect"


def features(model: ModelFile) -> set[str]:
    genetic, permanent = model.spec.genetic, model.permanent
    present = {
        CURVES: any(effect.curve for effect in (*model.genetic, *model.random)),
        ANIMAL_CURVES: genetic.curve or genetic.maternal_curve or (permanent and permanent.curve),
        CLASSES: model.spec.residual.by,
        BY_TRAIT: model.weights_differ,
        FOSTER: genetic.dam,
        GRANDSIRES: genetic.maternal_grandsire,
        GENOTYPES: model.spec.genotypes,
        METAFOUNDERS: model.metafounders,
        LIMITED: model.limited,
        EXTERNAL: model.spec.external,
        PLAIN: not model.genetic,
    }
    return {name for name, has in present.items() if has}


def refuse_combinations(model: ModelFile, options: Options) -> None:
    # These rest on one canonical scale that suits every record.
    uniform = CURVES, CLASSES, BY_TRAIT, FOSTER, GENOTYPES, LIMITED, EXTERNAL
    default, duplicated = "Leave the option out.", options.trait_models == "duplication"
    limits = {
        "--method jacobi": (options.method == "jacobi", (*uniform, METAFOUNDERS), default),
        "--method diagonal": (options.method == "diagonal", uniform, default),
        "--method block": (options.method == "block", (GENOTYPES,), default),
        DUPLICATION: (duplicated, uniform, default),
        REDUCED: (
            options.reduced,
            (ANIMAL_CURVES, FOSTER, GRANDSIRES, PLAIN, GENOTYPES, LIMITED, EXTERNAL),
            default,
        ),
        "--reliability": (bool(options.reliability), (PLAIN,), default),
        "--details": (options.details, (PLAIN, REDUCED, DUPLICATION), "Leave one of them out."),
    }
    present = features(model) | {option for option, (chosen, *_) in limits.items() if chosen}
    for option, (chosen, beyond, remedy) in limits.items():
        for feature in beyond if chosen else ():
            if feature in present:
                raise InputError(f"{model.name}: {option} cannot be used with {feature}. {remedy}")
