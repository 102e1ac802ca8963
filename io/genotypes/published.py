"""The tables that a run with genotypes publishes for `predict`. None is written as CSV."""

POLYGENIC, CALLS, REFERENCE = "polygenic", "parentage_calls", "imputation_reference"
FOR_PREDICTION = POLYGENIC, CALLS, REFERENCE
