"""Populations with categorical and censored traits."""

import numpy as np
from curved import curved


def with_limits(people, kinds, seed=0):
    """`kinds` has, for the first traits, a number of categories or "censored"."""
    random, people.model["trait"] = np.random.default_rng(seed), {}
    for trait, kind in zip(people.model["traits"], kinds, strict=False):
        own = [record for record in people.records if record[trait] is not None]
        if kind == "censored":
            people.model["trait"][trait] = {"censored": f"{trait}_open"}
            for record in people.records:
                record[f"{trait}_open"] = int(record[trait] is not None and random.random() < 0.3)
            continue
        people.model["trait"][trait] = {"categories": list("abcdefg"[:kind])}
        for record, place in zip(own, random.permutation(len(own)), strict=True):
            record[trait] = "abcdefg"[place * kind // len(own)]
    return people


def scored(seed, features, kinds, traits=2, animals=70):
    """Its fixed classes are large, so none is extreme."""
    people = curved(seed, features, traits, animals, kinds=["legendre"])
    for record in people.records:
        record["herd"] %= 3
    return with_limits(people, kinds, seed)
