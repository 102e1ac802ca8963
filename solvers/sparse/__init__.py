"""The equations as a sparse matrix: assembly, Cholesky factor and selected inverse."""
