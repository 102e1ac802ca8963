"""The fixed part on its own: which equations are redundant, and the least-squares residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.sparse.equations import SparseEquations
from canonblup.solvers.sparse.terms import Incidence, Levels, Records

_FEW = 200  # levels of a regression that can all be eliminated last at no cost


@dataclass(frozen=True)
class LeastSquares:
    dropped: dict[int, Flags]  # by fixed block, as levels x width
    residuals: Floats  # records x traits, with 0 in the gaps


def least_squares(
    records: Records, blocks: Sequence[Levels], terms: Sequence[Incidence], slopes: Sequence[int]
) -> LeastSquares:
    """X'X shows dependence more sharply than the whole equations, and whatever the variances.

    `slopes` are the blocks of regressions. They give way to classes, and a later one to an earlier,
    since the constant of the log-likelihood depends on which columns are kept.
    """
    fixed = [b for b, block in enumerate(blocks) if block.precision is None]
    alone = [block if b in fixed else replace(block, count=0) for b, block in enumerate(blocks)]
    terms = [term for term in terms if term.block in fixed]
    first = np.concatenate([[0], np.cumsum([block.count for block in alone])])

    def slopes_later(order: Ints) -> Ints:
        place, is_slope = np.argsort(order), np.zeros(len(order), np.bool_)
        earlier = [term for term in terms if term.block not in slopes]
        for term in (term for term in terms if term.block in slopes):
            nodes = slice(first[term.block], first[term.block + 1])
            is_slope[nodes] = True
            if blocks[term.block].count <= _FEW:
                place[nodes] = len(order)
            for other in earlier:
                shared = (abs(term.matrix.T) @ abs(other.matrix)).tocoo()
                within = np.bincount(shared.row)[shared.row] == 1
                after = place[first[other.block] + shared.col[within]]
                np.maximum.at(place[nodes], shared.row[within], after)
            earlier.append(term)
        return np.lexsort((is_slope, place))

    equations = SparseEquations(records, alone, terms, slopes_later)
    unit = np.eye(records.values.shape[1])
    equations.factorise(unit)
    fitted = equations.fitted(equations.solve(equations.right_side(unit, records.values)))
    kind, seen = records.kinds
    assert equations.dropped is not None
    dropped = {b: equations.dropped[equations.at(b)] for b in fixed}
    return LeastSquares(dropped, (records.values - fitted) * seen[kind])
