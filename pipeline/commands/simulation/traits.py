"""The default records of `simulate`: one for each animal, with more gaps in the later traits."""

import numpy as np
from numpy.random import Generator

from canonblup.commands.simulation import draws
from canonblup.commands.simulation.breeding import Cohort, Recorded, herd_labels
from canonblup.io.model.writing import as_toml
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints


class SingleRecords:
    maturity = 1

    def __init__(self, traits: int) -> None:
        self._names = [f"trait{j + 1}" for j in range(traits)]
        self._units = 10.0 ** (1 - np.arange(traits) % 3)
        lag = np.abs(np.subtract.outer(np.arange(traits), np.arange(traits)))
        heritability = np.linspace(0.4, 0.15, traits)
        genetic, residual = (self._units * np.sqrt(v) for v in (heritability, 1 - heritability))
        self.genetic: Floats = 0.6**lag * np.outer(genetic, genetic)
        self._residual = 0.3**lag * np.outer(residual, residual)

    def model(self) -> str:
        model = {
            "traits": self._names,
            "pedigree": {"path": "pedigree"},
            "records": {"path": "records"},
            "fixed": {"herd_year": {"columns": ["herd", "year"]}, "sex": {}},
            "genetic": {"covariance": self.genetic.round(10).tolist()},
            "residual": {"covariance": self._residual.round(10).tolist()},
        }
        return as_toml(model)

    def males(self, number: Ints) -> Flags:
        return np.asarray(number % 2 == 0)

    def record(self, random: Generator, cohort: Cohort) -> Recorded:
        animals, (count, traits) = cohort.animals, cohort.animals.value.shape
        records = animals.value + draws.normal(random, count, self._residual)
        merit = records[:, 0].copy()
        records += self._units * (10 + random.normal(size=(cohort.herds, traits))[animals.herd])
        records += 0.5 * self._units * cohort.male[:, None]
        records[draws.gaps(random, count, traits, 0.5)] = np.nan
        classes = {
            "herd": herd_labels(cohort),
            "year": np.full(count, cohort.year),
            "sex": np.where(cohort.male, "M", "F"),
        }
        observed = dict(zip(self._names, records.T.round(5), strict=True))
        return Recorded(np.arange(count), classes | observed, merit)

    def true_values(self, value: Floats) -> dict[str, Floats]:
        return dict(zip(self._names, value.T, strict=True))
