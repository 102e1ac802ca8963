"""An order of elimination that keeps the factor sparse."""

from typing import Any

import numpy as np
import pymetis

from canonblup.solvers.compiled import Ints


def fill_reducing(graph: Any) -> Ints:
    graph = graph.copy()
    graph.setdiag(0)
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(graph.shape[0])
    lists = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.array(pymetis.nested_dissection(lists)[0])
