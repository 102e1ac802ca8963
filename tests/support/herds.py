"""Populations of a thousand animals or more, bred in herds, with models drawn from all features."""

import numpy as np
from curved import curved

from populations import covariance

# The columns of a further random effect.
LEVELS = {
    "copy of the animal": ["tag"],
    "animal within parity": ["animal", "season"],
    "dam": ["mother"],
    "litter": ["brood"],
    "nest": ["nest"],
    "herd and year": ["herd", "year"],
}
_CHANCES = {
    **dict.fromkeys(("gaps", "trait_effects", "repeated", "maternal", "genetic_curve"), 0.4),
    **dict.fromkeys(("covariates", "weights", "permanent", "fixed_curve", "foster"), 0.25),
    **dict.fromkeys(("permanent_curve", "groups", "fixed_groups", "grandsire_effect"), 0.2),
    **dict.fromkeys(("confounded", "lacking", "singular", "maternal_curve", "classes"), 0.1),
    **dict.fromkeys(("breaks", "group_by", "sire_model", "grandsire_pedigree"), 0.1),
    **dict.fromkeys(("no_inbreeding", "selfing", "short_levels", "outside"), 0.07),
}


def drawn(seed, animals=1000):
    """A population, and the names of its features."""
    random = np.random.default_rng(seed)
    features = {name for name, chance in _CHANCES.items() if random.random() < chance}
    if features & {"sire_model", "grandsire_effect"}:
        features -= {"maternal", "maternal_curve", "foster"}
    if "grandsire_pedigree" in features:
        features -= {"maternal", "maternal_curve", "foster", "selfing"}
    further = random.choice(list(LEVELS), random.integers(3), replace=False)
    effects = {str(name): bool(random.random() < 0.4) for name in further}
    people = in_herds(seed, features, effects, int(random.integers(1, 3)), animals)
    return people, sorted(features) + [name + " (curve)" * has for name, has in effects.items()]


def in_herds(seed, features, effects=None, traits=1, animals=1000):
    """`effects` names some `LEVELS`, each with whether it has a curve."""
    people = curved(seed, sorted(features), traits, animals)
    model, random = people.model, np.random.default_rng(seed + 3000)
    family = _breed(people, random, animals, "selfing" in features)
    _record(people, random, family)
    units = np.sqrt(np.diag(_a_residual(model)))
    for name, has_curve in (effects or {}).items():
        effect = {"columns": LEVELS[name], "covariance": covariance(random, 0.7 * units)}
        if has_curve:
            model.setdefault("curve", {})["line"] = {"covariate": "dim", "knots": [5, 305]}
            effect |= {"curve": "line", "covariance": covariance(random, [*0.7 * units] * 2)}
        model["random"][name] = effect
    if model["genetic"].get("sire_model"):
        model["genetic"]["covariance"] = (np.array(model["genetic"]["covariance"]) / 8).tolist()
    return people


def _a_residual(model):
    matrices = model["residual"]["covariance"]
    if "by" not in model["residual"]:
        return matrices
    return next(iter(matrices.values() if isinstance(matrices, dict) else matrices))


def _breed(people, random, animals, selfing):
    """Five generations. Returns each animal's sire, dam, herd and generation."""
    groups, size = people.model["pedigree"].get("groups", [None]), animals // 5
    litter, sires = random.choice([1, 2, 6]), random.choice([8, 25])
    herds, family = random.choice([4, 12, 40]), {}
    for i in range(animals):
        generation, sire, dam, herd = i // size, None, None, int(random.integers(herds))
        if generation and i % litter and i % size:
            sire, dam, herd, _ = family[f"a{i - 1}"]
        elif generation:
            first = (generation - 1) * size
            sire = f"a{first + 2 * random.integers(sires)}" if random.random() < 0.95 else None
            dam = f"a{2 * random.integers(max(first - size, 0) // 2, (first + size) // 2) + 1}"
            herd = family[dam][2]
            sire = dam if selfing and random.random() < 0.1 else sire
        family[f"a{i}"] = sire, dam, herd, generation
    by_grandsire = "maternal_grandsire" in people.model["pedigree"]
    people.pedigree = [
        {
            "animal": animal,
            "sire": sire or groups[random.integers(len(groups))],
            "mgs" if by_grandsire else "dam": (family[dam][0] if by_grandsire and dam else dam)
            or groups[random.integers(len(groups))],
            "born": 2000 + generation,
        }
        for animal, (sire, dam, _, generation) in family.items()
    ]
    return family


def _record(people, random, family):
    model, names, fostered = people.model, list(family), random.choice([0.15, 0.9])
    recorded = [name for name in names if family[name][1] and random.random() < 0.8]
    nests = {name: int(random.integers(len(names) // 6)) for name in names}
    nurses = {name: names[2 * random.integers(len(names) // 8) + 1] for name in names}
    nurses = {name: nurse for name, nurse in nurses.items() if random.random() < fostered}
    repeated = len({record["animal"] for record in people.records}) < 0.8 * len(people.records)
    templates, by_visit, people.records = people.records, random.random() < 0.5, []
    for animal in recorded:
        sire, dam, herd, year = family[animal]
        for visit in range(random.integers(1, 7) if repeated else 1):
            record = dict(templates[random.integers(len(templates))])
            record |= {"animal": animal, "tag": f"t{animal}", "mother": dam, "year": year}
            record |= {"brood": f"{sire} {dam}", "nest": nests[animal], "region": herd // 2}
            if record["herd"] is not None:
                record["herd"] = f"{herd} {year} {visit * by_visit}"
            if "dam" in model["genetic"]:
                record["nurse"] = nurses.get(animal, dam if herd % 3 else None)
            if model["genetic"].get("sire_model"):
                record |= {"animal": sire or "a0", "mgs": family[dam][0]}
            people.records.append(record)
