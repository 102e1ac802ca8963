"""The single step: the kernels against BLAS, a run against the dense route, and a large run."""

import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import baseline
from benchmarks.bench import Bench, apart, best_of, error, table
from benchmarks.speed import HEADER, row
from canonblup.solvers.genomic import products

_COUNTS = np.array([2, np.nan, 1, 0])  # for PLINK's four codes


def _workload(bench: Bench, animals: int, genotyped: int) -> Path:
    return bench.workload("genomic", animals, genotyped=max(round(genotyped * bench.scale), 200))


def _counts(folder: Path, markers: slice) -> Any:
    """Markers x animals, with NaN in the gaps."""
    samples = len((folder / "genotypes.fam").read_text().splitlines())
    packed = np.memmap(folder / "genotypes.bed", np.uint8, "r", 3).reshape(-1, -(-samples // 4))
    codes = packed[markers, :, None] >> np.array([0, 2, 4, 6], np.uint8) & 3
    return _COUNTS[codes.reshape(len(codes), -1)[:, :samples]]


def kernels(bench: Bench) -> None:
    folder, random = _workload(bench, 100_000, 20_000).parent, np.random.default_rng(0)
    calls = [
        np.nan_to_num(_counts(folder, slice(k, k + 3072)), nan=3).astype(np.uint8)
        for k in range(0, 12288, 3072)
    ]
    tiles = [products.as_words(c[::4] | c[1::4] << 2 | c[2::4] << 4 | c[3::4] << 6) for c in calls]
    dense, values = np.vstack(calls).astype(np.float32), random.normal(size=(3072, 4))
    g, v = (random.normal(size=(count, 4)) for count in dense.shape)
    g32, v32, rows = g.astype(np.float32), v.astype(np.float32), []
    # BLAS gets the quicker of its two ways to write each product.
    cases = {
        "Z g": (
            lambda w: products.times(w, values, g[:3072]),
            lambda: dense.T @ g32,
            lambda: g32.T @ dense,
        ),
        "Z'v": (
            lambda w: products.transposed(w, values, v),
            lambda: dense @ v32,
            lambda: v32.T @ dense.T,
        ),
    }
    for threads in (1, 2):
        with ThreadPoolExecutor(threads) as pool, threadpool_limits(threads):
            for name, (ours, *theirs) in cases.items():
                own = best_of(20, lambda ours=ours: list(pool.map(ours, tiles)))
                other = min(best_of(5, way) for way in theirs)
                speeds = (f"{dense.size / seconds / 1e9:.1f}" for seconds in (own, other))
                rows.append([name, threads, *speeds, f"{other / own:.1f}"])
    table(
        "Billions of calls a second", ["Product", "Threads", "Ours", "BLAS, float32", "Ratio"], rows
    )
    print("\nBLAS:", *{f"{of['prefix']} for {of.get('architecture')}" for of in threadpool_info()})


def genomic(bench: Bench) -> None:
    small, model = _workload(bench, 20_000, 2500), _workload(bench, 100_000, 20_000)
    rows = []
    for name, of in (("20,000, 2,500 genotyped", small), ("100,000, 20,000 genotyped", model)):
        exact, run = bench.exact(of), bench.timed(of)
        rows.append([*row(f"`genomic` {name}", run), f"{error(run, exact):.0e}"])
    tight = bench.once(_workload(bench, 50_000, 16_000), "--memory", "900MB")
    rows.append([*row("`genomic` 50,000, 16,000 genotyped, `--memory 900MB`", tight), ""])
    large = bench.once(_workload(bench, 1_000_000, 100_000), "--memory", "4GB")
    rows.append([*row("`genomic` 1,000,000, 100,000 genotyped, `--memory 4GB`", large), ""])
    table("Single step", [*HEADER, "Error"], rows)


def dense(bench: Bench) -> None:
    model = _workload(bench, 100_000, 20_000)
    exact, run = bench.exact(model), bench.timed(model)
    forming, (rounds, seconds, gigabytes) = apart(_dense_route, model, exact, 1e-3)
    stages = f"G, A22 and inverses {forming:.0f}, iterations {seconds:.0f}"
    theirs = ["NumPy and SciPy", f"{forming + seconds:.0f}", f"{gigabytes:.2f}", rounds, stages]
    table("Against the dense route", HEADER, [row("canonblup, whole run", run), theirs])
    print(f"\nRatio: {(forming + seconds) / run.seconds:.1f}.")


def _dense_route(model: Path, exact: Path, within: float) -> tuple[float, tuple[int, float, float]]:
    """The seconds that inv(G*) - inv(A22) takes, and then as `baseline.solve`."""
    spec, folder = tomllib.loads(model.read_text()), model.parent
    truth = pl.read_parquet(exact / "breeding_values.parquet")
    ids = pl.Series(
        [line.split()[1] for line in (folder / "genotypes.fam").read_text().splitlines()]
    )
    typed, start = baseline.rows_of(ids, truth), time.perf_counter()
    g, a22 = _genomic(folder, len(typed)), _pedigree(folder, truth, typed)
    slope = (np.diag(a22).mean() - a22.mean()) / (np.diag(g).mean() - g.mean())
    constant = a22.mean() - slope * g.mean()
    g *= 0.95 * slope
    g += 0.95 * constant + 0.05 * a22
    further = _inverse(g)
    further -= _inverse(a22)
    del a22
    forming = time.perf_counter() - start
    return forming, baseline.solve(
        model, exact, within, (typed, further, np.linalg.inv(spec["genetic"]["covariance"]))
    )


def _genomic(folder: Path, samples: int) -> Any:
    g, scale = np.zeros((samples, samples), order="F"), 0.0
    for start in range(0, len((folder / "genotypes.bim").read_text().splitlines()), 2048):
        counts = _counts(folder, slice(start, start + 2048))
        p = np.nanmean(counts, axis=1) / 2
        used = np.minimum(p, 1 - p) >= 0.05
        z = np.nan_to_num(counts[used] - 2 * p[used, None], copy=False)
        g, scale = (
            blas.dsyrk(1.0, z.T, 1.0, g, overwrite_c=True),
            scale + 2 * p[used] @ (1 - p[used]),
        )
    g /= scale
    return _mirrored(g)


def _pedigree(folder: Path, truth: pl.DataFrame, typed: Any) -> Any:
    deviation, fractions = baseline.descent(folder, truth)
    triangle, a22 = splu(deviation.tocsc(), "NATURAL", 0.0), np.empty((len(typed),) * 2, order="F")
    for start in range(0, len(typed), 64):
        units = np.equal.outer(typed[start : start + 64], np.arange(truth.height)).T.astype(float)
        a22[:, start : start + 64] = triangle.solve(
            fractions[:, None] * triangle.solve(units, "T")
        )[typed]
    return a22


def _inverse(matrix: Any) -> Any:
    factor = lapack.dpotrf(matrix, overwrite_a=True)[0]
    return _mirrored(lapack.dpotri(factor, overwrite_c=True)[0])


def _mirrored(upper: Any) -> Any:
    upper += np.triu(upper, 1).T
    return upper
