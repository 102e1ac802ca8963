"""The mixed model equations as one sparse matrix C, analysed once and factorised many times.

    equations = SparseEquations(*assemble(model, chunks))    # the order and the pattern
    budget.require(equations.nbytes, ...)                    # before anything large
    equations.factorise(residual)
    x = equations.solve(b)                                   # equations.at(block) indexes these
    equations.invert()                                       # overwrites the factor
    errors = equations.inverse_blocks(ANIMALS)

Equations that depend on others (confounded fixed effects, fixed groups) are dropped, so solutions
and elements of the inverse are those of one generalised inverse. Only fixed effects and fixed
groups are ever dropped, never an animal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints, kernel
from canonblup.solvers.sparse import cholesky
from canonblup.solvers.sparse.ordering import fill_reducing
from canonblup.solvers.sparse.symbolic import Pattern
from canonblup.solvers.sparse.terms import Incidence, Levels, Records

_DEPENDENT = 1e-9  # a fixed equation's pivot, as a share of its diagonal element


@dataclass(frozen=True)
class _Entries:
    """One term of C, such as Z_s' W Z_r or a prior. Each entry adds weight x M[kind] between two
    levels, and the transpose of that. A record's kind is its set of observed traits."""

    first: Ints
    second: Ints
    weight: Floats
    kind: Ints


class SparseEquations:
    """Of confounded equations, the one that is eliminated last is dropped. `rearrange` may change
    the order of elimination, in which the levels of all blocks are numbered in turn."""

    def __init__(
        self,
        records: Records,
        blocks: Sequence[Levels],
        terms: Sequence[Incidence],
        rearrange: Callable[[Ints], Ints] = np.asarray,
    ) -> None:
        self.records, self.blocks, self.terms = records, blocks, terms
        counts = [block.count if block.width else 0 for block in blocks]
        self._nodes = np.concatenate([[0], np.cumsum(counts)])
        present = [k for k, term in enumerate(terms) if counts[term.block]]
        self._pairs = list(combinations_with_replacement(present, 2))
        self._priors = [b for b, n in enumerate(counts) if n and blocks[b].precision is not None]
        self._pieces = [self._products(*pair) for pair in self._pairs]
        self._pieces += [self._prior(b) for b in self._priors]

        graph = self._graph()
        last = np.concatenate([np.arange(n) < b.free for b, n in zip(blocks, counts, strict=True)])
        order = rearrange(fill_reducing(graph))
        order = order[np.argsort(last[order], kind="stable")]
        self.pattern = Pattern(graph, np.repeat([b.width for b in blocks], counts), order)
        self.size = self.pattern.size
        self.dropped: Flags | None = None  # by equation; the first factorisation decides
        self._values = np.empty(0)

    def _products(self, s: int, r: int) -> _Entries:
        """Z_s' W Z_r, for each kind of record."""
        left, right = self.terms[s], self.terms[r]
        kind, seen = self.records.kinds
        entries, kinds = left.matrix.tocoo(), len(seen)
        keys, key = np.unique(
            entries.col.astype(np.int64) * kinds + kind[entries.row], return_inverse=True
        )
        weighted = entries.data * self.records.weight[entries.row]
        split = sparse.csr_array((weighted, (key, entries.row)), shape=(len(keys), len(kind)))
        product = (split @ right.matrix).tocoo()
        level, of_kind = np.divmod(keys[product.row], kinds)
        piece = _Entries(
            self._nodes[left.block] + level,
            self._nodes[right.block] + product.col,
            product.data,
            of_kind,
        )
        return _one_triangle(piece) if s == r else piece

    def _prior(self, block: int) -> _Entries:
        entries, first = self.blocks[block].precision.tocoo(), self._nodes[block]
        kind = np.zeros(entries.nnz, np.int64)
        return _one_triangle(_Entries(first + entries.row, first + entries.col, entries.data, kind))

    def _graph(self) -> Any:
        """Fixed levels that share a record are adjacent even where their products cancel, so that
        the inverse has their covariance."""
        links = [(np.empty(0, np.int64),) * 2, *((of.first, of.second) for of in self._pieces)]
        fixed = [t for t in self.terms if self.blocks[t.block].precision is None and t.loading.size]
        for left, right in combinations(fixed, 2):
            if np.any(left.matrix.data != 1) or np.any(right.matrix.data != 1):
                shared = (_stored(left.matrix).T @ _stored(right.matrix)).tocoo()
                nodes = self._nodes[left.block], self._nodes[right.block]
                links.append((nodes[0] + shared.row, nodes[1] + shared.col))
        first, second = map(np.concatenate, zip(*links, strict=True))
        half = sparse.csr_array(
            (np.ones(len(first), np.bool_), (first, second)), shape=(self._nodes[-1],) * 2
        )
        return (half + half.T).tocsr()

    @cached_property
    def _places(self) -> list[Ints]:
        return [self.pattern.locate(piece.first, piece.second) for piece in self._pieces]

    @property
    def nbytes(self) -> int:
        """The memory that factorising and inverting will take."""
        kinds, traits = self.records.kinds[1].shape
        widest = max(traits, *(block.width for block in self.blocks))
        by_kind = 8 * kinds * (6 * traits**2 + 2 * widest**2)
        by_entry = 56 * sum(len(piece.kind) for piece in self._pieces)
        return int(self.pattern.nbytes + by_kind + by_entry)

    def at(self, block: int) -> Ints:
        """The number of each of a block's equations, as levels x width."""
        count, width = self.blocks[block].count, self.blocks[block].width
        if not width:
            return np.empty((count, 0), np.int64)
        first = self.pattern.position[self._nodes[block] :][:count]
        numbers: Ints = first[:, None] + np.arange(width)
        return numbers

    def factorise(self, residual: Floats, loadings: Sequence[Floats] | None = None) -> float:
        """Returns log |C| of the equations that are kept. `loadings` replace the terms' own.

        Raises `LinAlgError` if rounding makes any other equation singular.
        """
        pattern, precisions = self.pattern, self.records.precisions(residual)[0]
        loadings = loadings or [term.loading for term in self.terms]
        if not len(self._values):
            self._values = np.empty(pattern.starts[-1])
        self._values.fill(0.0)
        for k, (piece, places) in enumerate(zip(self._pieces, self._places, strict=True)):
            if k < len(self._pairs):
                s, r = self._pairs[k]
                matrices = loadings[s].T @ precisions @ loadings[r]
            else:
                matrices = np.eye(self.blocks[self._priors[k - len(self._pairs)]].width)[None]
            on_diagonal = piece.first == piece.second
            _add_blocks(
                places,
                on_diagonal,
                piece.weight,
                piece.kind,
                np.ascontiguousarray(matrices),
                self._values,
            )

        if self.dropped is None:
            optional, least = np.zeros(self.size, np.bool_), np.zeros(self.size)
            for b, block in enumerate(self.blocks):
                free = slice(None if block.precision is None else block.free)
                optional[self.at(b)[free]] = True
                diagonal = np.diagonal(self._diagonal_blocks(b, free), axis1=1, axis2=2)
                least[self.at(b)[free]] = _DEPENDENT * diagonal
        else:
            optional, least = self.dropped, np.where(self.dropped, np.inf, 0.0)
        pivots = cholesky.factorise(pattern.panels, pattern.scratch, self._values, least)
        if np.any((pivots == 0) & ~optional):
            raise np.linalg.LinAlgError("the equations are too near to singular")
        self.dropped = pivots == 0
        return float(np.log(pivots[~self.dropped]).sum())

    def fitted(self, x: Floats) -> Floats:
        """Records x traits, for solutions with the terms' own loadings."""
        parts = (term.matrix @ x[self.at(term.block)] @ term.loading.T for term in self.terms)
        return sum(parts, np.zeros(self.records.values.shape))

    def right_side(self, residual: Floats, values: Floats) -> Floats:
        """For records x traits, likewise."""
        precisions = self.records.precisions(residual)[0][self.records.kinds[0]]
        weighted = self.records.weight[:, None] * np.einsum("iab,ib->ia", precisions, values)
        right = np.zeros(self.size)
        for term in self.terms:
            right[self.at(term.block)] += term.matrix.T @ weighted @ term.loading
        return right

    def whiten(self, right: Floats) -> Floats:
        """inv(L) B for equations x columns B, so that its cross-products are B' inv(C) B."""
        x = np.array(right, np.float64, order="C")
        cholesky.forward(self.pattern.panels, self._values, x)
        return x

    def solve(self, right: Floats) -> Floats:
        """For one right-hand side, or for equations x several."""
        x = self.whiten(right[:, None] if right.ndim == 1 else right)
        cholesky.backward(self.pattern.panels, self._values, x)
        return x.reshape(right.shape)

    def invert(self) -> None:
        """Overwrites the factor with the elements of inv(C) in the same places."""
        cholesky.invert(self.pattern.panels, self.pattern.scratch, self._values)

    def inverse_blocks(self, block: int) -> Floats:
        """After `invert`: each level's own width x width block of the inverse."""
        return self._diagonal_blocks(block, slice(None))

    def inverse_elements(self, first: Ints, second: Ints) -> Floats:
        """After `invert`: within a level, or between fixed levels that share a record."""
        lower = np.maximum(first, second), np.minimum(first, second)
        elements: Floats = self._values[self.pattern.locate_equations(*lower)[:, 0]]
        return elements

    def _diagonal_blocks(self, block: int, levels: slice) -> Floats:
        pattern, at = self.pattern, self.at(block)[levels]
        panel = pattern.panel[at]
        local, width = at - pattern.columns[panel], np.diff(pattern.columns)[panel]
        rows = pattern.starts[panel] + local * width
        blocks: Floats = self._values[rows[:, :, None] + local[:, None, :]]
        return blocks

    def traces(self, loadings: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        """After `invert`: by kind of record, the weighted sum of the error covariances of the
        fitted values; and by random block, the sum of precision x error covariance."""
        kinds, traits = self.records.kinds[1].shape
        fitted, priors = np.zeros((kinds, traits, traits)), {}
        for k, (piece, places) in enumerate(zip(self._pieces, self._places, strict=True)):
            if k < len(self._pairs):
                left, right = (loadings[s] for s in self._pairs[k])
                sums = np.zeros((kinds, left.shape[1], right.shape[1]))
                _sum_blocks(places, piece.weight, piece.kind, self._values, sums)
                fitted += left @ sums @ right.T
            else:
                block = self._priors[k - len(self._pairs)]
                sums = np.zeros((1, self.blocks[block].width, self.blocks[block].width))
                _sum_blocks(places, piece.weight, piece.kind, self._values, sums)
                priors[block] = sums[0] + sums[0].T
        return fitted + fitted.transpose(0, 2, 1), priors


def _stored(matrix: Any) -> Any:
    """True wherever a matrix has an entry, even one of 0."""
    return sparse.csr_array(
        (np.ones(matrix.nnz, np.bool_), matrix.indices, matrix.indptr), matrix.shape
    )


def _one_triangle(piece: _Entries) -> _Entries:
    """Of a symmetric matrix. The diagonal is halved, since each entry is added twice."""
    kept = piece.first >= piece.second
    weight = np.where(piece.first == piece.second, 0.5, 1.0) * piece.weight
    return _Entries(piece.first[kept], piece.second[kept], weight[kept], piece.kind[kept])


@kernel
def _add_blocks(
    places: Ints, on_diagonal: Flags, weight: Floats, kind: Ints, matrices: Floats, values: Floats
) -> None:
    """C[first, second] += weight M[kind] for each entry; on the diagonal also its transpose.

    For records M = loading_s' inv(R) loading_r, and for a prior M = I. `places` is (entries, 3),
    from `Pattern.locate`; `on_diagonal`, `weight` and `kind` are (entries); `matrices` is (kinds,
    the first level's equations, the second's); `values` holds the panels of C.
    """
    for k in range(len(weight)):
        start, down, across = places[k, 0], places[k, 1], places[k, 2]
        for a in range(matrices.shape[1]):
            for b in range(matrices.shape[2]):
                value = weight[k] * matrices[kind[k], a, b]
                values[start + a * down + b * across] += value
                if on_diagonal[k]:
                    values[start + b * down + a * across] += value


@kernel
def _sum_blocks(places: Ints, weight: Floats, kind: Ints, values: Floats, sums: Floats) -> None:
    """sums[kind] += weight inv(C)[first, second] over the entries, for REML's traces.

    The arrays are those of `_add_blocks`, with `sums` shaped like its `matrices`, and the selected
    inverse in `values`.
    """
    for k in range(len(weight)):
        start, down, across = places[k, 0], places[k, 1], places[k, 2]
        for a in range(sums.shape[1]):
            for b in range(sums.shape[2]):
                sums[kind[k], a, b] += weight[k] * values[start + a * down + b * across]
