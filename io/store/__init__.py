"""Internal: the store of Parquet chunks, its manifest and its lock."""
