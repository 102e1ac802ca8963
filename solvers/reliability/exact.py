"""Exact prediction error variances, from the selected inverse of the sparse equations."""

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.effects import ANIMALS
from canonblup.solvers.sparse.equations import SparseEquations


def exact_errors(equations: SparseEquations, residual: Floats, outputs: Floats) -> Floats:
    """Outputs x rows. `outputs` loads the genetic coordinates."""
    equations.factorise(residual)
    equations.invert()
    errors: Floats = np.einsum("ka,iab,kb->ki", outputs, equations.inverse_blocks(ANIMALS), outputs)
    return errors
