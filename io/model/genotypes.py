"""The keys of [genotypes]."""

# ruff: noqa: RUF012 - pydantic copies the defaults of a Section

import os
from typing import Annotated, Any

from pydantic import Field, field_serializer, field_validator

from canonblup.io.model.keys import Codes, Name, Number, Section


class Genotypes(Section):
    path: Any = Field(default=None, exclude=True)
    map: Name | None = None  # names or places the markers, where their files do not
    polygenic: Annotated[Number, Field(ge=0, le=1)] = 0.05
    frequencies: Any = None  # "observed", 0.5, or the path of a table
    tune: bool | None = None
    min_call_rate: Annotated[Number, Field(ge=0, le=1)] = 0.9
    min_frequency: Annotated[Number, Field(ge=0, le=0.5)] = 0.05
    drop_conflicts: bool = False
    impute: bool = False
    samples: Any = None  # a table of a laboratory's IDs
    sex_chromosomes: Codes = []
    weights: Any = None  # a table, or "nonlinear"

    @field_validator("frequencies")
    @classmethod
    def _word_half_or_table(cls, value: Any) -> Any:
        if not (isinstance(value, str | os.PathLike) or value is None or value == 0.5):
            raise ValueError(
                f'cannot be {value!r:.80}. Give "observed", 0.5, or the path of a table'
            )
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("samples", "weights")
    @classmethod
    def _table(cls, value: Any) -> Any:
        if isinstance(value, bool | int | float | dict) or (isinstance(value, str) and not value):
            raise ValueError(f"cannot be {value!r:.80}. Give the path of a table")
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_serializer("samples", "weights")
    def _without_frames(self, value: Any) -> Any:
        """Their content is known by its fingerprint."""
        return value if isinstance(value, str | None) else "table"

    @property
    def nonlinear(self) -> bool:
        return isinstance(self.weights, str) and self.weights == "nonlinear"

    @property
    def inputs(self) -> list[str]:
        """The keys beside `path` that name files."""
        given = {
            "map": bool(self.map),
            "frequencies": isinstance(self.frequencies, str) and self.frequencies != "observed",
            "samples": self.samples is not None,
            "weights": self.weights is not None and not self.nonlinear,
        }
        return [key for key, named in given.items() if named]
