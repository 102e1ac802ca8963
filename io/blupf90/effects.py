"""Turns BLUPF90's effects into ours, and says which columns of the records they need."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from canonblup.io.blupf90.parameters import Independent, Parameters, Term
from canonblup.io.blupf90.sections import Matrix
from canonblup.io.errors import InputError


@dataclass(frozen=True)
class Classes:
    column: int
    alpha: bool
    levels: int | None
    fixed: bool  # level 0 is then kept as a level; otherwise it becomes a gap


@dataclass(frozen=True)
class Covariate:
    column: int
    within: str | None  # the class column whose level 0 drops it


class Effects:
    """`model` is the model file without its tables' sections."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.traits = [f"trait{j + 1}" for j in range(len(parameters.traits))]
        self.classes: dict[str, Classes] = {}
        self.covariates: dict[str, Covariate] = {}
        # By trait, the columns of its fixed effects: a class's, or a covariate's.
        self.fixed_columns: list[list[str]] = [[] for _ in self.traits]
        self.model: dict[str, Any] = {"fixed": {}, "random": {}}
        self.animal = self._single_column(parameters.genetic.direct)
        self.dam = 0  # its column, if a renumbered file has a maternal effect
        for term in parameters.fixed:
            self._add_fixed(term)
        self._add_genetic()
        for group in parameters.independent:
            self._add_independent(group)
        self.model["residual"] = {"covariance": parameters.residual.tolist()}
        plain = [self.animal, *parameters.traits, *parameters.weights]
        plain += [covariate.column for covariate in self.covariates.values()]
        if wrong := sorted(parameters.combined.keys() & plain):
            raise InputError(
                f"{parameters.file}: COMBINE makes column {wrong[0]}, which is then used as a "
                "number or as the animal. It can only be a class; write the column into the data."
            )

    def _among(self, traits: list[int]) -> dict[str, Any]:
        every = len(traits) == len(self.traits)
        return {} if every else {"traits": [self.traits[j] for j in traits]}

    def _classes(self, term: Term, column: int, fixed: bool) -> str:
        wanted, name = Classes(column, term.alpha, term.levels, fixed), f"column{column}"
        if self.classes.setdefault(name, wanted) != wanted:
            name = f"{name}_effect{term.number}"
            self.classes[name] = wanted
        return name

    def _add_fixed(self, term: Term) -> None:
        """Levels are apart for each trait anyway, so each column makes an effect of its own."""
        by_columns: dict[tuple[int, int], list[int]] = {}
        for j, column in enumerate(term.columns):
            if column and term.nested and not term.nested[j]:
                raise term.place.fault(
                    f"trait {j + 1} has the covariate, but no class to nest it in. Give both "
                    "columns, or 0 for both."
                )
            if column:
                by_columns.setdefault((column, term.nested[j] if term.nested else 0), []).append(j)
        for (column, nested), traits in by_columns.items():
            effect: dict[str, Any]
            if term.covariate:
                within = self._classes(term, nested, True) if nested else None
                name = f"covariate{column}" + (f"_in_{within}" if within else "")
                self.covariates[name] = Covariate(column, within)
                effect = {"covariate": name} | ({"columns": [within]} if within else {})
            else:
                name = self._classes(term, column, True)
                effect = {"columns": [name]}
            for j in traits:
                self.fixed_columns[j].append(name)
            self.model["fixed"][self._name(term, traits, len(by_columns))] = effect | self._among(
                traits
            )

    def _name(self, term: Term, traits: list[int], parts: int) -> str:
        return f"effect{term.number}" + (f"_{self.traits[traits[0]]}" if parts > 1 else "")

    def _single_column(self, term: Term) -> int:
        if len(columns := set(term.columns) - {0}) != 1:
            raise term.place.fault(
                "a genetic effect must use one column, the same for all its traits. Correct it."
            )
        return columns.pop()

    def _acting(self, columns: list[int], covariance: Matrix) -> list[int]:
        """A column of 0 leaves a trait out of an effect, and so does a row of zeros."""
        return [j for j, column in enumerate(columns) if column and covariance[j].any()]

    def _add_genetic(self) -> None:
        genetic, count = self._parameters.genetic, len(self.traits)
        for j, column in enumerate(genetic.direct.columns):
            if not column and genetic.covariance[j].any():
                raise genetic.direct.place.fault(
                    f"trait {j + 1} has a genetic variance but no animal effect, which cannot be "
                    "fitted. Give it the column, or zeros in (CO)VARIANCES."
                )
        maternal = []
        if genetic.maternal:
            maternal = self._acting(genetic.maternal.columns, genetic.covariance[count:])
            if maternal and self._parameters.renumbered:
                self.dam = self._single_column(genetic.maternal)
        rows = [*range(count), *(count + j for j in maternal)]
        names = {"maternal": [self.traits[j] for j in maternal]} if maternal else {}
        self.model["genetic"] = names | {"covariance": _part(genetic.covariance, rows)}
        for name, role, covariance in (
            ("permanent", "animal", genetic.permanent),
            ("maternal_permanent", "dam", genetic.maternal_permanent),
        ):
            if covariance is not None and (
                traits := self._acting(genetic.direct.columns, covariance)
            ):
                self._add_random(name, role, traits, _part(covariance, traits))

    def _add_independent(self, group: Independent) -> None:
        """Splits the group by column, which is exact only if the parts are uncorrelated."""
        count, direct = len(self.traits), self._parameters.genetic.direct
        columns = [column for term in group.terms for column in term.columns]
        acting = self._acting(columns, group.covariance)
        parts: dict[tuple[int, int], list[int]] = {}
        for row in acting:
            parts.setdefault((row // count, columns[row]), []).append(row)
        for (k, column), rows in parts.items():
            if group.covariance[np.ix_(rows, sorted({*acting} - {*rows}))].any():
                raise group.place.fault(
                    "correlated diagonal effects on different columns cannot be fitted. Use one "
                    "effect and one column, or set the covariances between them to 0."
                )
            term, traits = group.terms[k], [row % count for row in rows]
            own = column == self.animal and term.alpha == direct.alpha
            self._add_random(
                self._name(term, traits, sum(key[0] == k for key in parts)),
                "animal" if own else self._classes(term, column, False),
                traits,
                _part(group.covariance, rows),
            )

    def _add_random(self, name: str, column: str, traits: list[int], covariance: Any) -> None:
        effect = {"columns": [column]} | self._among(traits) | {"covariance": covariance}
        self.model["random"][name] = effect


def _part(covariance: Matrix, rows: list[int]) -> Any:
    return covariance[np.ix_(rows, rows)].tolist()
