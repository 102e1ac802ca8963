"""The keys that say how breeding values are published."""

# ruff: noqa: RUF012 - pydantic copies the defaults of a Section

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from canonblup.io.model.keys import Code, Name, Number, Section, as_list

MOST_INDEXES = 200


class Base(Section):
    column: Name | None = None
    value: Code | None = None
    where: Name | None = None  # a condition on the pedigree's columns

    @field_validator("where")
    @classmethod
    def _condition(cls, value: str | None) -> str | None:
        if value:
            from canonblup.io.tables.condition import Condition  # it loads Polars

            Condition(value)
        return value

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = {key for key, value in self if value is not None}
        if given not in ({"column", "value"}, {"where"}):
            raise ValueError(
                f"has {', '.join(sorted(given)) or 'no keys'}. Give 'column' and 'value', or "
                "'where' alone"
            )
        return self

    @property
    def definition(self) -> str:
        return self.where or f"{self.column} = {self.value}"


class Scale(Section):
    mean: Number = 100.0
    sd: Annotated[Number, Field(gt=0)] = 12.0  # points for one genetic SD
    reverse: Annotated[list[Name], BeforeValidator(as_list)] = []


class Index(Section):
    weights: Annotated[dict[str, Number], Field(min_length=1)]


class Publishing(Section):
    """The sections of the model file that change no equation."""

    base: Base | None = None
    scale: Scale | None = None
    index: Index | None = None
    indexes: Annotated[dict[Name, Index], Field(max_length=MOST_INDEXES)] = {}

    @property
    def index_weights(self) -> dict[str, dict[str, float]]:
        """Of all indexes, by their columns."""
        every = ({"index": self.index} if self.index else {}) | self.indexes
        return {name: dict(index.weights) for name, index in every.items()}
