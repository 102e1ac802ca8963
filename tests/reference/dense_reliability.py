"""Reliabilities from the dense reference."""

import numpy as np

import dense
from populations import in_order


def without_groups(population):
    """The same model with unknown parents. Metafounders take a part of the variance with them."""
    plain = population.copy()
    keys = plain.model.get("pedigree", {})
    groups, related = keys.pop("groups", []), keys.pop("group_relationships", None)
    for key in ("group_by", "group_variance"):
        keys.pop(key, None)
    for row in plain.pedigree:
        row |= {role: None for role, parent in row.items() if parent in groups}
    if any(value in groups for record in plain.records for value in record.values()):
        keys |= {"groups": groups, "group_variance": 0.0}  # such a record stays, with no effect
    if related:
        parents = {row["animal"]: (row["sire"], row["dam"]) for row in population.pedigree}
        animals, a, _ = dense.relationships(parents)
        with_them = dense.with_metafounders(animals, groups, parents, related)
        given_them = np.linalg.inv(np.linalg.inv(with_them)[: len(a), : len(a)])
        mendelian = [np.sum(np.diag(np.linalg.cholesky(of)) ** 2) for of in (given_them, a)]
        genetic = plain.model["genetic"]
        genetic["covariance"] = np.array(genetic["covariance"]) * mendelian[0] / mendelian[1]
        for key in ("frequencies", "tune"):
            plain.model.get("genotypes", {}).pop(key, None)
    return plain


def expected_reliabilities(population, weights=None):
    """Animals x outputs; or animals x indexes, for `weights` as indexes x outputs."""
    plain = without_groups(population)
    reference = plain.dense()
    assert reference.animals == population.dense().animals
    animals, outputs = len(reference.animals), len(reference.outputs)
    weights = np.eye(outputs) if weights is None else np.array(weights)
    covariance = reference.genetic @ reference.z.T
    errors = (
        reference.genetic[:, reference.shown] - covariance @ reference.projection() @ covariance.T
    )
    blocks = np.einsum("iaib->iab", errors.reshape(animals, outputs, animals, outputs))
    errors = np.einsum("ka,iab,kb->ik", weights, blocks, weights)
    genetic = np.atleast_2d(plain.model["genetic"]["covariance"])
    prior = np.outer(1 + reference.inbreeding, np.diag(weights @ genetic @ weights.T))
    share = np.divide(errors, prior, out=np.ones_like(prior), where=prior > 0)
    return np.clip(1 - share, 0, 1)


def found_reliabilities(population, **options):
    """Animals x outputs, in the reference's order."""
    reference = population.dense()
    table = in_order(population.run(**options).breeding_values, reference.animals)
    return table.select(f"{name}_reliability" for name in reference.outputs).to_numpy()
