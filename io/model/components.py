"""The covariance matrices of a model: genetic, the other random effects, residual."""

from dataclasses import dataclass
from typing import Literal

from canonblup.io.model.file import Effect, ModelFile

Kind = Literal["genetic", "random", "residual"]


@dataclass(frozen=True)
class Component:
    name: str
    kind: Kind
    key: str  # of its matrix in the model file
    effects: list[Effect]  # whose coefficients its rows are, one after another
    labels: list[str]  # of its rows
    given: list[list[float]] | None  # the model's own matrix
    hold: bool | list[list[str]]

    @property
    def section(self) -> tuple[str, ...]:
        """Its keys in the model file."""
        return ("random", self.name) if self.kind == "random" else (self.kind,)

    @property
    def traits(self) -> list[int]:
        """That each row acts on."""
        return [j for effect in self.effects for j in effect.traits * effect.terms]

    def places(self, traits: int) -> list[int]:
        """Of its rows in a matrix in which every coefficient spans all `traits`."""
        terms = [effect.traits for effect in self.effects for _ in range(effect.terms)]
        return [k * traits + j for k, among in enumerate(terms) for j in among]

    @property
    def terms(self) -> int:
        return sum(effect.terms for effect in self.effects)


def components(model: ModelFile) -> list[Component]:
    """With residual classes, the residual has one for each."""
    spec, parts = model.spec, []
    if model.genetic:
        labels = [name for effect in model.genetic for name in model.labels(effect)]
        given = spec.genetic.covariance, spec.genetic.hold
        parts.append(
            Component("genetic", "genetic", "genetic.covariance", model.genetic, labels, *given)
        )
    for e in model.random:
        key, given = f"random.{e.name}.covariance", (e.covariance, spec.random[e.name].hold)
        parts.append(Component(e.name, "random", key, [e], model.labels(e), *given))

    every, matrices = (
        Effect("residual", (), tuple(range(len(model.traits)))),
        spec.residual.covariance,
    )
    residuals = [] if spec.residual.by else [("residual", "residual.covariance", matrices)]
    for k, level in enumerate(model.residual_classes):
        matrix = matrices and (matrices[k] if spec.residual.breaks else matrices.get(level))
        residuals.append((f"residual:{level}", f"residual.covariance ({level})", matrix))
    return parts + [
        Component(name, "residual", key, [every], model.traits, matrix, spec.residual.hold)
        for name, key, matrix in residuals
    ]
