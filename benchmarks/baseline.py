"""What a competent user would write: the full equations in SciPy matrices, and conjugate gradients
with a block-Jacobi preconditioner."""

import resource
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

_FEW_TRAITS = 8  # with more, the matrix keeps an index for each block only


def solve(model: Path, exact: Path, within: float, genomic: Any = None) -> tuple[int, float, float]:
    """Iterations, their seconds and the peak memory, until the true error is `within` genetic SD.
    Reading, inbreeding, assembly and the check of the error are not timed. `genomic` is the
    genotyped rows, what inv(H) adds for them, and the inverse genetic covariance."""
    spec = tomllib.loads(model.read_text())
    truth = pl.read_parquet(exact / "breeding_values.parquet")
    matrix, right = assemble(model.parent, spec, truth)
    t, wanted = len(spec["traits"]), truth[spec["traits"]].to_numpy()
    on_diagonal = matrix.indices == np.repeat(np.arange(len(right) // t), np.diff(matrix.indptr))
    blocks, matrix = matrix.data[on_diagonal], matrix if t > _FEW_TRAITS else matrix.tocsr()
    typed, further, precision = genomic or (np.empty(0, int), np.empty((0, 0)), np.eye(t))
    blocks[typed] += np.diag(further)[:, None, None] * precision

    def multiply(x: Any) -> Any:
        product = matrix @ x
        product.reshape(-1, t)[typed] += further @ x.reshape(-1, t)[typed] @ precision
        return product

    inverse = np.linalg.pinv(blocks, hermitian=True)
    deviations = np.sqrt(np.diag(spec["genetic"]["covariance"]))
    return iterate(
        multiply,
        lambda r: np.einsum("ijk,ik->ij", inverse, r.reshape(-1, t)).ravel(),
        right,
        lambda x: np.abs((x[: wanted.size].reshape(-1, t) - wanted) / deviations).max() <= within,
    )


def iterate(
    multiply: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    right: Any,
    done: Callable[[Any], bool],
) -> tuple[int, float, float]:
    x, direction, residual = np.zeros(right.shape), np.zeros(right.shape), right
    rounds, seconds, energy = 0, 0.0, np.inf
    while not done(x):
        if rounds == 3000:
            raise SystemExit("The baseline does not reach canonblup's solution.")
        start = time.perf_counter()
        z = precondition(residual)
        energy, before = np.vdot(residual, z), energy
        direction = z + energy / before * direction
        product = multiply(direction)
        step = energy / np.vdot(direction, product)
        x += step * direction
        residual -= step * product
        rounds, seconds = rounds + 1, seconds + time.perf_counter() - start
    return rounds, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def incidence(codes: Any, columns: int) -> Any:
    at = np.flatnonzero(codes >= 0)
    index = at.astype(np.int32), codes[at].astype(np.int32)
    return sp.csr_matrix((np.ones(len(at)), index), shape=(len(codes), columns))


def rows_of(ids: pl.Series, truth: pl.DataFrame) -> Any:
    return ids.replace_strict(truth["animal"], np.arange(truth.height), default=-1).to_numpy()


def levels(records: pl.DataFrame, columns: Any) -> Any:
    codes = records.select(pl.struct(columns).rank("dense") - 1).to_series().to_numpy()
    return incidence(codes, codes.max() + 1)


def descent(folder: Path, truth: pl.DataFrame) -> tuple[Any, Any]:
    """T and the diagonal of D, with inv(A) = T' inv(D) T."""
    pedigree, n = pl.read_parquet(folder / "pedigree"), truth.height
    assert pedigree["animal"].equals(truth["animal"])
    parents = sum(incidence(rows_of(pedigree[role], truth), n) for role in ("sire", "dam"))
    return sp.eye(n) - parents / 2, 1 - parents @ (1 + truth["inbreeding"].to_numpy()) / 4


def relationship_inverse(folder: Path, truth: pl.DataFrame) -> Any:
    deviation, fractions = descent(folder, truth)
    return (deviation.T @ sp.diags(1 / fractions) @ deviation).tocsr()


def direct(model: Path, earlier: Path, out: Path) -> Path:
    """Writes the breeding values of a small `dairy` model from a direct solve. `earlier` is any
    result for the same pedigree, and gives the inbreeding."""
    spec = tomllib.loads(model.read_text())
    animals, traits = pl.read_parquet(earlier / "breeding_values.parquet"), spec["traits"]
    matrix, right = assemble(model.parent, spec, animals)
    matrix = matrix.tocsr()
    # Levels without data go, and so does the last age class, which the herd-years confound.
    kept = np.flatnonzero(matrix.diagonal()[: -len(traits)] > 0)
    factor = splu(
        matrix[kept][:, kept].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    values = factor.solve(right[kept])[: animals.height * len(traits)].reshape(-1, len(traits))
    out.mkdir(exist_ok=True)
    solved = animals.select("animal").hstack(pl.DataFrame(values, traits, orient="row"))
    solved.write_parquet(out / "breeding_values.parquet")
    return out


def assemble(folder: Path, spec: dict[str, Any], truth: pl.DataFrame) -> tuple[Any, Any]:
    records, traits = pl.read_parquet(folder / "records"), spec["traits"]
    design = [incidence(rows_of(records["animal"], truth), truth.height)]
    design += [levels(records, of.get("columns", name)) for name, of in spec["fixed"].items()]
    w, y = sp.hstack(design, "csr"), records[traits].to_numpy()
    if column := spec["records"].get("weight"):
        root = np.sqrt(records[column].to_numpy())
        w, y = (sp.diags(root) @ w).tocsr(), root[:, None] * y

    patterns, kind = np.unique(~np.isnan(y) @ (1 << np.arange(len(traits))), return_inverse=True)
    residual = np.array(spec["residual"]["covariance"])
    tables, right = (
        np.zeros((len(patterns) + 1, *residual.shape)),
        np.zeros((w.shape[1], len(traits))),
    )
    tables[-1], parts = np.linalg.inv(spec["genetic"]["covariance"]), []
    for k, pattern in enumerate(patterns):
        seen, part = np.flatnonzero(pattern >> np.arange(len(traits)) & 1), w[kind == k]
        tables[k][np.ix_(seen, seen)] = np.linalg.inv(residual[np.ix_(seen, seen)])
        parts.append((part.T @ part).tocoo())
        right += part.T @ (np.nan_to_num(y[kind == k]) @ tables[k])
    return kronecker_sum(
        [*parts, relationship_inverse(folder, truth).tocoo()], tables
    ), right.ravel()


def kronecker_sum(parts: list[Any], tables: Any) -> Any:
    """The sum of kron(part, table), as a matrix of blocks. The first part has the full size."""
    n, t = parts[0].shape[0], tables.shape[1]
    keys = np.concatenate([part.row.astype(np.int64) * n + part.col for part in parts])
    keys, block = np.unique(keys, return_inverse=True)
    table = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    factors = sp.csr_matrix((np.concatenate([part.data for part in parts]), (block, table)))
    data = (factors @ tables.reshape(len(tables), -1)).reshape(-1, t, t)
    starts = np.searchsorted(keys, n * np.arange(n + 1))
    return sp.bsr_matrix((data, keys % n, starts), shape=(n * t, n * t))
