"""Internal: the parts of a breeding value, and the figures that are published of sires."""
