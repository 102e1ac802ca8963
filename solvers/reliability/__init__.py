"""Prediction error variances of the animals: exact, or approximated at any size."""
