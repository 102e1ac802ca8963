"""The genomes of `simulate`: chromosomes that recombine, and the genes that make the traits.

Genomes are animals x two gametes x bytes, with a bit for each locus. The lowest bit of each byte is
a gene, and the markers are among the other seven, so no marker is itself a gene.
"""

import numpy as np
import polars as pl
from numpy.random import Generator
from numpy.typing import NDArray

from canonblup.io.genotypes.batch import Bytes
from canonblup.solvers.kernels.compiled import Floats

CHROMOSOMES = 30  # of one Morgan each
_BASE_PAIRS = 100_000_000  # of a chromosome
_FEWEST_GENES = 900
_HISTORY = _EFFECTIVE = 100  # generations and animals, whose drift links the markers to the genes
_BASE = 1000  # parents of the founders
_MISSING = 0.01
_AT_ONCE = 1 << 23  # loci that are unpacked


class Genomes:
    def __init__(self, random: Generator, markers: int, genetic: Floats) -> None:
        self._random = random
        self.width = CHROMOSOMES * -(-max(-(-markers // 7), _FEWEST_GENES) // CHROMOSOMES)
        free = np.flatnonzero(np.arange(8 * self.width) % 8)
        self._loci = free[np.arange(markers) * len(free) // markers]
        self._base = random.integers(256, size=(_EFFECTIVE, 2, self.width), dtype=np.uint8)
        for count in [_EFFECTIVE] * _HISTORY + [_BASE]:
            self._base = self.founders(count)
        # The effects are turned so that the base has the covariance which the model states.
        genes, drawn = _genes(self._base), random.normal(size=(self.width, len(genetic)))
        spread = np.linalg.cholesky(np.atleast_2d(np.cov((genes @ drawn).T)))
        self._effects = drawn @ np.linalg.inv(spread).T @ np.linalg.cholesky(genetic).T
        self._origin = genes.mean(axis=0) @ self._effects

    def founders(self, count: int) -> Bytes:
        return self.mate(*self._base[self._random.integers(len(self._base), size=(2, count))])

    def mate(self, sires: Bytes, dams: Bytes) -> Bytes:
        return np.stack([self._gametes(sires), self._gametes(dams)], axis=1)

    def _gametes(self, parents: Bytes) -> Bytes:
        random, count, loci = self._random, len(parents), 8 * self.width
        crossed = np.repeat(np.arange(count), random.poisson(CHROMOSOMES, count))
        turned, chromosome = np.nonzero(random.random((count, CHROMOSOMES)) < 0.5)
        row = np.append(crossed, turned)
        at = np.append(random.integers(loci, size=len(crossed)), chromosome * loci // CHROMOSOMES)
        # A switch of strands flips the rest of its byte, and by the running XOR all later bytes.
        flips, rest = np.zeros((count, self.width + 1), np.uint8), (255 << at % 8).astype(np.uint8)
        np.bitwise_xor.at(flips, (row, at // 8), rest)
        np.bitwise_xor.at(flips, (row, at // 8 + 1), ~rest)
        second = np.bitwise_xor.accumulate(flips[:, :-1], axis=1)
        gametes: Bytes = parents[:, 0] & ~second | parents[:, 1] & second
        return gametes

    def values(self, genomes: Bytes) -> Floats:
        sums = [_genes(piece) @ self._effects for piece in self._pieces(genomes)]
        return np.asarray(np.vstack(sums) - self._origin)

    def calls(self, genomes: Bytes) -> NDArray[np.int8]:
        """Animals x markers: the copies of the counted allele, or -1 for a missing call."""

        def read(piece: Bytes) -> NDArray[np.int8]:
            bits = np.unpackbits(piece, axis=2, bitorder="little").view(np.int8)
            counts: NDArray[np.int8] = (bits[:, 0] + bits[:, 1])[:, self._loci]
            counts[self._random.random(counts.shape, np.float32) < _MISSING] = -1
            return counts

        return np.vstack([read(piece) for piece in self._pieces(genomes)])

    def markers(self) -> pl.DataFrame:
        length = 8 * self.width // CHROMOSOMES
        chromosome, place = np.divmod(self._loci, length)
        table = {"chromosome": chromosome + 1, "position": place * _BASE_PAIRS // length}
        return pl.DataFrame(table).with_columns(
            marker=pl.format("snp{}", pl.int_range(1, pl.len() + 1)),
            counted=pl.lit("A"),
            other=pl.lit("B"),
        )

    def _pieces(self, genomes: Bytes) -> list[Bytes]:
        return np.array_split(genomes, 8 * self.width * len(genomes) // _AT_ONCE + 1)


def _genes(genomes: Bytes) -> Floats:
    return np.asarray((genomes[:, 0] & 1) + (genomes[:, 1] & 1), float)
