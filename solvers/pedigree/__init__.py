"""Internal: order, inbreeding, the inverse of A, and the pedigree sweep."""
