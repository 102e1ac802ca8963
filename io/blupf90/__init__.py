"""Converts the parameter files of BLUPF90, and their data, into a model file and tables."""
