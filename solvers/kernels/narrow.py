"""Apart from the kernels, so that the memory budget can know it without loading Numba."""

NARROW = 12  # the longest row that plain loops serve better than the routines for wide ones
