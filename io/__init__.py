"""Internal: the model file, users' tables, the chunk store and the results."""
