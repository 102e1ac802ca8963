"""Internal: mathematics on arrays, with no files and no Dask."""
