"""The steps of `predict`, which works from the published results of a run, without a store."""
