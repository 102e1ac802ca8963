"""Populations in which some animals are genotyped, with markers that follow their pedigree."""

import genotype_files
import numpy as np
from curved import curved

import dense

RELATED = [[0.45, 0.3], [0.3, 0.6]]


def marker_list(count):
    return [(f"m{k}", *("AG", "CT", "TA")[k % 3]) for k in range(count)]


def drop_genes(people, markers, seed, share=0.5):
    """Gives a `share` of the animals genotypes, with some gaps, poor samples and poor markers."""
    random = np.random.default_rng(seed + 2000)
    parents = {row["animal"]: (row["sire"], row.get("dam")) for row in people.pedigree}
    parents = parents or {record["animal"]: (None, None) for record in people.records}
    frequencies, gametes = random.uniform(0.02, 0.98, markers), {}
    for animal in dense.relationships(parents)[0]:
        gametes[animal] = np.array(
            [
                np.choose(random.integers(2, size=markers), gametes[parent])
                if parent in gametes
                else random.random(markers) < frequencies
                for parent in parents[animal]
            ]
        )
    chosen = [animal for animal in gametes if random.random() < share]
    counts = np.array([gametes[animal].sum(axis=0) for animal in chosen])
    gaps = np.full(counts.shape, 0.01)
    gaps[:, 3::20] = gaps[1] = 0.4
    counts[random.random(counts.shape) < gaps] = -1
    people.genotypes = dict(zip(chosen, counts, strict=True))


def write_genotypes(people, path):
    counts = np.array(list(people.genotypes.values()))
    genotype_files.write(path, list(people.genotypes), marker_list(counts.shape[1]), counts)
    people.model.setdefault("genotypes", {})["path"] = str(path)


def genotyped(folder, seed, features, traits=2, animals=60, markers=150, **keys):
    """`keys` are those of [genotypes]. "metafounders" is a further feature."""
    related = "metafounders" in features
    people = curved(
        seed, ["groups" if f == "metafounders" else f for f in features], traits, animals
    )
    if related:
        del people.model["pedigree"]["group_variance"]
        people.model["pedigree"]["group_relationships"] = RELATED
    if markers:
        people.model["genotypes"] = keys
        drop_genes(people, markers, seed)
        write_genotypes(people, folder / "genotypes.bed")
    return people


def link_genes(people, markers, seed=0, chromosomes=2):
    """Gives all animals genotypes, from a few ancestral haplotypes that recombine. Returns the
    markers' places."""
    random, gametes = np.random.default_rng(seed + 3000), {}
    ancestors = random.random((4, markers)) < 0.5
    parents = {row["animal"]: (row["sire"], row.get("dam")) for row in people.pedigree}

    def gamete(strands):
        switches = np.cumsum(random.random(markers) < 3 / markers)
        return np.choose(random.integers(len(strands), size=markers)[switches], strands)

    for animal in dense.relationships(parents)[0]:
        gametes[animal] = [gamete(gametes.get(parent, ancestors)) for parent in parents[animal]]
    counts = np.sum(list(gametes.values()), axis=1)
    counts[random.random(counts.shape) < 0.005] = -1
    people.genotypes = dict(zip(gametes, counts, strict=True))
    return [(str(1 + k * chromosomes // markers), 100 * (k + 1)) for k in range(markers)]
