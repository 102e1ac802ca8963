"""Restricted maximum likelihood on arrays."""
