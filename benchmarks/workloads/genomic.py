"""Write the `genomic` workload: a dairy population with real linkage, partly genotyped.

    python -m benchmarks.workloads.genomic ANIMALS GENOTYPED FOLDER [--markers 46080] [--traits 4]

The pedigree and records are shaped like `dairy` in population.py. Genomes are 30 chromosomes of one
Morgan, dropped through 100 generations of 100 animals and then through the pedigree. The sires
from the ninth cohort on are genotyped, and ever more of the later animals; the last two cohorts
have no records. One PLINK file, with 1% of calls missing. `true_values.parquet` has the truth.
"""

# Compiled code is seeded through NumPy's legacy functions.
# ruff: noqa: NPY002

import argparse
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.workloads.population import YEARS, covariance, labels, toml_matrix
from canonblup.commands.simulation import draws
from canonblup.solvers.kernels.compiled import Floats, Ints

CHROMOSOMES = 30
KEPT = 5  # cohorts whose genomes stay in memory


@numba.njit
def mate(parents: Ints, sire: Ints, dam: Ints, seed: int) -> Ints:
    """Genomes are animal x gamete x word. Bit 0 of each byte is a locus that is not on the chip."""
    np.random.seed(seed)
    words = parents.shape[2] // CHROMOSOMES
    young = np.empty((len(sire), 2, parents.shape[2]), np.uint64)
    for i in range(len(sire)):
        for side, parent in enumerate((sire[i], dam[i])):
            for start in range(0, parents.shape[2], words):
                strand, cut = np.random.randint(2), np.random.exponential(64 * words)
                for w in range(words):
                    word = parents[parent, strand, start + w]
                    while cut < 64 * (w + 1):
                        strand = 1 - strand
                        low = (np.uint64(1) << np.uint64(int(cut) - 64 * w)) - np.uint64(1)
                        word = word & low | parents[parent, strand, start + w] & ~low
                        cut += np.random.exponential(64 * words)
                    young[i, side, start + w] = word
    return young


@numba.njit
def merit(genomes: Ints, effects: Floats) -> Floats:
    octets = genomes.view(np.uint8)
    out = np.zeros((len(genomes), effects.shape[1]))
    for i in range(len(genomes)):
        for q in range(len(effects)):
            count = (octets[i, 0, q] & 1) + (octets[i, 1, q] & 1)
            for j in range(effects.shape[1]):
                out[i, j] += count * effects[q, j]
    return out


@numba.njit
def plink_rows(genomes: Ints, loci: Ints, seed: int) -> Ints:
    """Markers x animals, four to a byte; 0, 2 and 3 count the second allele, and 1 is missing."""
    np.random.seed(seed)
    out = np.zeros((len(loci), (len(genomes) + 3) // 4), np.uint8)
    gap = np.random.geometric(0.01)
    for i in range(len(genomes)):
        for k, locus in enumerate(loci):
            word, bit = locus // 64, np.uint64(locus % 64)
            count = int(genomes[i, 0, word] >> bit & 1) + int(genomes[i, 1, word] >> bit & 1)
            call, gap = count + (count > 0), gap - 1
            if gap == 0:
                call, gap = 1, np.random.geometric(0.01)
            out[k, i // 4] |= call << 2 * (i % 4)
    return out


def write_plink(folder: Path, genomes: Ints, ids: pa.Array, markers: int, seed: int) -> None:
    bits = genomes.shape[2] * 64
    on_chip = np.flatnonzero(np.arange(bits) % 8)
    loci = on_chip[np.linspace(0, len(on_chip) - 1, markers).astype(int)]
    with open(folder / "genotypes.bed", "wb") as bed:
        bed.write(bytes([0x6C, 0x1B, 0x01]))
        for start in range(0, markers, 448):
            bed.write(plink_rows(genomes, loci[start : start + 448], seed + start).tobytes())
    chromosome, place = np.divmod(loci, bits // CHROMOSOMES)
    bim = (
        f"{c + 1}\tm{k}\t0\t{p + 1}\tA\tB\n"
        for k, (c, p) in enumerate(zip(chromosome, place, strict=True))
    )
    (folder / "genotypes.bim").write_text("".join(bim))
    (folder / "genotypes.fam").write_text("".join(f"0 {i} 0 0 0 -9\n" for i in ids.to_pylist()))


def write(
    animals: int, genotyped: int, folder: Path, markers: int = 46080, traits: int = 4, seed: int = 1
) -> Path:
    rng = np.random.default_rng(seed)
    per, words = animals // YEARS, -(-markers // (56 * CHROMOSOMES)) * CHROMOSOMES
    herds = max(per // 25, 2)

    def at_random(parents: Ints, count: int) -> Ints:
        return mate(parents, *rng.integers(0, len(parents), (2, count)), rng.integers(2**31))

    history = rng.integers(0, 2**64, (100, 2, words), np.uint64)
    for _ in range(100):
        history = at_random(history, 100)
    living = np.empty((KEPT * per, 2, words), np.uint64)
    living[:per] = at_random(at_random(history, 1000), per)

    h2 = np.linspace(0.45, 0.05, traits)
    genetic, residual = covariance(rng, h2, 0.9), covariance(rng, 0.85 - h2, 0.6)
    effects = rng.normal(size=(8 * words, traits))
    spread = np.atleast_2d(np.cov(merit(living[:per], effects).T))
    effects = effects @ np.linalg.inv(np.linalg.cholesky(spread)).T @ np.linalg.cholesky(genetic).T
    origin = merit(living[:per], effects).mean(axis=0)

    units, names = 10.0 ** (2 - np.arange(traits) % 4), [f"y{j + 1}" for j in range(traits)]
    age_effect = 0.3 * rng.normal(size=(12, traits))
    male, herd = rng.random(per * YEARS) < 0.03, rng.integers(0, herds, per * YEARS, dtype=np.int32)
    male[::per] = True
    value, chosen = np.zeros((per * YEARS, traits)), np.zeros(per * YEARS, bool)
    growth = 1.4 ** np.arange(YEARS) * (np.arange(YEARS) >= 8)
    chance = np.minimum(growth / growth.sum() * genotyped / per, 1)
    for _ in range(YEARS):
        chance = np.minimum(chance * genotyped / per / chance.sum(), 1)
    typed, samples = [], []
    for part in ("pedigree", "records"):
        (folder / part).mkdir(parents=True, exist_ok=True)

    for year in range(YEARS):
        born = np.arange(year * per, (year + 1) * per)
        sire = dam = used = np.full(per, -1)
        if year:
            pool = np.arange(max(0, year - 4) * per, year * per)
            used, dam = draws.matings(rng, pool, male, value[:, 0], max(per // 100, 10), per)
            herd[born] = draws.herds_of_calves(rng, herd[dam], herd[born])
            slots = used % len(living), dam % len(living)
            living[born % len(living)] = mate(living, *slots, rng.integers(2**31))
            sire, dam = draws.as_recorded(rng, used, dam)
        value[born] = merit(living[born % len(living)], effects) - origin
        new = np.union1d(born[rng.random(per) < chance[year]], used[used >= 8 * per])
        new = new[~chosen[new]]
        chosen[new] = True
        typed.append(new)
        samples.append(living[new % len(living)])
        pedigree = {"animal": labels(born), "sire": labels(sire), "dam": labels(dam)}
        pedigree["born"] = np.full(per, 2000 + year)
        pq.write_table(pa.table(pedigree), folder / "pedigree" / f"{2000 + year}.parquet")
        if not 2 <= year < YEARS - 2:
            continue

        who = born[~male[born]]
        age = rng.integers(0, 12, len(who))
        y = 8 + value[who] + rng.normal(size=(herds, traits))[herd[who]] + age_effect[age]
        y += draws.normal(rng, len(who), residual)
        gone = draws.gaps(rng, len(y), traits, 0.6)
        records = {"animal": labels(who), "herd": herd[who], "age": age}
        records["year"] = np.full(len(who), 2000 + year)
        for j, name in enumerate(names):
            records[name] = pa.array((y[:, j] * units[j]).round(4), mask=gone[:, j])
        pq.write_table(pa.table(records), folder / "records" / f"{2000 + year}.parquet")

    del living
    write_plink(folder, np.concatenate(samples), labels(np.concatenate(typed)), markers, seed)
    truth = {
        "animal": labels(np.arange(len(value))),
        **dict(zip(names, (value * units).T, strict=True)),
    }
    pq.write_table(pa.table(truth), folder / "true_values.parquet")
    scale = np.outer(units, units)
    model = [
        f"traits = {names}",
        "[pedigree]",
        "path = 'pedigree'",
        "[records]",
        "path = 'records'",
    ]
    model += ["[genotypes]", "path = 'genotypes.bed'"]
    model += ["[fixed.herd_year]", "columns = ['herd', 'year']", "[fixed.age]"]
    model += [
        "[genetic]",
        toml_matrix(genetic * scale),
        "[residual]",
        toml_matrix(residual * scale),
    ]
    (folder / "model.toml").write_text("\n".join(model) + "\n")
    return folder / "model.toml"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("animals", type=int)
    parser.add_argument("genotyped", type=int)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--markers", type=int, default=46080)
    parser.add_argument("--traits", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    print(write(**vars(parser.parse_args())))
