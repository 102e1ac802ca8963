"""Internal: the one pass over the records, and the equations that it defines."""
