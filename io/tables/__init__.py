"""Internal: one streamed reader for pedigrees and records."""
