"""Internal: passes over the chunks as Dask graphs, with checkpoints."""
