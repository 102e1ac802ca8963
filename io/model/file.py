"""A model file with its defaults filled in: its effects, and the names of its outputs."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from canonblup.io.location import Location
from canonblup.io.model.schema import ModelSchema
from canonblup.io.sources.bases import Bases
from canonblup.io.storage_errors import storage_errors
from canonblup.io.tables.labels import UNKNOWN_ANIMAL

GROUP_EFFECT = "genetic_group"
SOURCE_EFFECT = "external"  # the mean of each source of external proofs
MARKER_COLUMNS = ("marker", "allele", "frequency", "used")  # before the effects in `markers`
MARKER_DETAILS = ("other_allele", "chromosome", "position", "call_rate", "reason")  # after them
WEIGHT_COLUMN = "marker_weight"  # likewise; a trait is often named weight


@dataclass(frozen=True)
class Effect:
    name: str
    columns: tuple[str, ...]  # none for a mean, or a single regression or curve
    traits: tuple[int, ...]  # in the model's order, which is that of `covariance`
    covariate: str | None = None
    terms: int = 1  # for each level and trait: powers of the covariate, or a curve's coefficients
    curve: str | None = None
    covariance: list[list[float]] | None = None
    suffix: str = ""  # follows a trait's name in its labels

    @property
    def mask(self) -> int:
        return sum(1 << j for j in self.traits)

    @property
    def is_class(self) -> bool:
        return not (self.covariate or self.curve)


class Output(NamedTuple):
    """A genetic value that animals are ranked on."""

    name: str
    effect: Effect
    trait: int
    sum: str | None  # a named sum of the effect's curve; None for its mean


@dataclass(frozen=True)
class ModelFile:
    spec: ModelSchema
    name: str  # for messages
    folder: Location  # paths are relative to this
    found_classes: tuple[str, ...] = ()  # levels of the residual's column, where `reml` read them
    bent: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # as `bend` reports

    @property
    def traits(self) -> list[str]:
        return self.spec.traits

    @cached_property
    def folders(self) -> Bases:
        """Where relative paths may start, by precedence. A model that `reml` wrote follows its
        project when that is moved, and keeps its tables when it is copied away alone."""
        if not self.spec.written_in:
            return Bases(self.folder)
        with storage_errors(self.folder):
            with_results = (self.folder / "components.parquet").exists()
        return Bases(self.folder, Location.of(self.spec.written_in), not with_results)

    @property
    def unknown_animals(self) -> tuple[str, ...]:
        """The codes for no animal, in both tables."""
        given = self.spec.pedigree.unknown
        return UNKNOWN_ANIMAL if given is None else ("", *given)

    def _numbers(self, traits: list[str] | None) -> tuple[int, ...]:
        return tuple(j for j, name in enumerate(self.traits) if traits is None or name in traits)

    @property
    def tables(self) -> tuple[str, ...]:
        """Without a pedigree, all animals are unrelated founders."""
        return ("pedigree", "records") if "pedigree" in self.spec.model_fields_set else ("records",)

    @property
    def paths(self) -> dict[str, tuple[str, str]]:
        """Every input, with the section and the key that say where it is."""
        found = {table: (table, "path") for table in self.tables}
        if spec := self.spec.genotypes:
            found["genotypes"] = "genotypes", "path"
            found |= {key: ("genotypes", key) for key in spec.inputs}
        for name, source in self.spec.external.items():
            found[f"external.{name}"] = f"external.{name}", "path"
            if source.sent is not None:
                found[f"sent.{name}"] = f"external.{name}", "sent"
        return found

    def section(self, name: str) -> Any:
        """One that `paths` names."""
        kind, dot, own = name.partition(".")
        return getattr(self.spec, kind)[own] if dot else getattr(self.spec, kind)

    @property
    def limited(self) -> tuple[int, ...]:
        """The categorical and the censored traits, of which a record may tell only limits."""
        return self._numbers(list(self.spec.trait))

    @property
    def categories(self) -> dict[int, list[str]]:
        """By categorical trait, lowest first."""
        given = ((j, self.spec.trait[self.traits[j]].categories) for j in self.limited)
        return {j: categories for j, categories in given if categories}

    @property
    def censoring(self) -> dict[int, str]:
        """By censored trait, the column of its flags."""
        given = ((j, self.spec.trait[self.traits[j]].censored) for j in self.limited)
        return {j: column for j, column in given if column}

    @property
    def weights(self) -> list[str | None]:
        """Each trait's column."""
        given = self.spec.records.weight
        return [given.get(name) if isinstance(given, dict) else given for name in self.traits]

    @property
    def weights_differ(self) -> bool:
        return len(set(self.weights)) > 1

    @property
    def metafounders(self) -> bool:
        return self.spec.pedigree.group_relationships is not None

    @property
    def maternal(self) -> tuple[int, ...]:
        return self._numbers(self.spec.genetic.maternal)

    def _terms(self, curve: str | None) -> int:
        return self.spec.curve[curve].size if curve else 1

    @cached_property
    def genetic(self) -> list[Effect]:
        """The direct effect and any maternal one, which share a covariance matrix. A plain mixed
        model has neither."""
        if not self.spec.model_fields_set & {"pedigree", "genetic"} and not self.spec.genotypes:
            return []
        spec, own = self.spec.genetic, (self.spec.records.animal,)
        kinds = [("genetic", self._numbers(None), spec.curve, "")]
        kinds += [("maternal genetic", self.maternal, spec.maternal_curve, "_maternal")] * bool(
            spec.maternal
        )
        return [
            Effect(name, own, traits, None, self._terms(curve), curve, suffix=suffix)
            for name, traits, curve, suffix in kinds
        ]

    @cached_property
    def fixed(self) -> list[Effect]:
        """The fixed effects, and last a mean for the traits that have no constant."""
        effects = [
            Effect(
                name,
                tuple([name] * (not of.covariate) if of.columns is None else of.columns),
                self._numbers(of.traits),
                of.covariate,
                self._terms(of.curve) * of.degree,
                of.curve,
            )
            for name, of in self.spec.fixed.items()
        ]
        classed = {j for effect in effects if self.has_constant(effect) for j in effect.traits}
        if bare := tuple(j for j in range(len(self.traits)) if j not in classed):
            taken = "mean" in {*self.spec.fixed, *self.spec.random}
            effects.append(Effect("(mean)" if taken else "mean", (), bare))
        return effects

    def has_constant(self, effect: Effect) -> bool:
        """Polynomials and splines have one. The user's own columns may not."""
        return bool(self.spec.curve[effect.curve].bounds) if effect.curve else effect.is_class

    @cached_property
    def random(self) -> list[Effect]:
        return [
            Effect(
                name,
                tuple(of.columns or [name]),
                self._numbers(of.traits),
                terms=self._terms(of.curve),
                curve=of.curve,
                covariance=of.covariance,
            )
            for name, of in self.spec.random.items()
        ]

    @cached_property
    def permanent(self) -> Effect | None:
        """The random effect whose equations are kept with the animals' genetic ones."""
        own = self.genetic[0].columns if self.genetic else None
        return next((effect for effect in self.random if effect.columns == own), None)

    @property
    def curved(self) -> list[Effect]:
        return [effect for effect in (*self.fixed, *self.random, *self.genetic) if effect.curve]

    def labels(self, effect: Effect, traits: tuple[int, ...] | None = None) -> list[str]:
        """All its traits for coefficient 0, then all for coefficient 1, and so on."""
        endings = [f"_{k}" for k in range(effect.terms)] if effect.curve else [""]
        names = [self.traits[j] + effect.suffix for j in traits or effect.traits]
        return [name + ending for ending in endings for name in names]

    @cached_property
    def outputs(self) -> list[Output]:
        means, sums = [], []
        for effect in self.genetic:
            for j in effect.traits:
                name = self.traits[j] + effect.suffix
                means.append(Output(name, effect, j, None))
                named = self.spec.curve[effect.curve].sums if effect.curve else ()
                sums += [Output(f"{name}_{of}", effect, j, of) for of in named]
        return means + sums

    @property
    def genetic_outputs(self) -> list[str]:
        return [output.name for output in self.outputs]

    @property
    def genetic_columns(self) -> list[str]:
        """The outputs, and then the coefficients of their curves."""
        curved = (effect for effect in self.genetic if effect.curve)
        return [*self.genetic_outputs, *(name for e in curved for name in self.labels(e))]

    @cached_property
    def residual_classes(self) -> list[str]:
        """Empty if all records have one residual covariance."""
        spec = self.spec.residual
        if spec.breaks:
            ends = [f"{value:.15g}" for value in spec.breaks]
            between = (f"{low} to {high}" for low, high in pairwise(ends))
            return [f"below {ends[0]}", *between, f"from {ends[-1]}"]
        return (
            list(dict.fromkeys([*(spec.covariance or ()), *self.found_classes])) if spec.by else []
        )
