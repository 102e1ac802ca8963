"""Internal: the drivers and their preconditioners."""
