"""The keys of [genotypes]."""

import os
from typing import Annotated, Any

from pydantic import Field, field_validator

from canonblup.io.model.keys import Name, Number, Section


class Genotypes(Section):
    path: Any = Field(default=None, exclude=True)
    map: Name | None = None  # names the markers of BLUPF90's files
    polygenic: Annotated[Number, Field(ge=0, le=1)] = 0.05
    frequencies: Any = None  # "observed", 0.5, or the path of a table
    tune: bool | None = None
    min_call_rate: Annotated[Number, Field(ge=0, le=1)] = 0.9
    min_frequency: Annotated[Number, Field(ge=0, le=0.5)] = 0.05
    drop_conflicts: bool = False

    @field_validator("frequencies")
    @classmethod
    def _word_half_or_table(cls, value: Any) -> Any:
        if not (isinstance(value, str | os.PathLike) or value is None or value == 0.5):
            raise ValueError(
                f'cannot be {value!r:.80}. Give "observed", 0.5, or the path of a table'
            )
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @property
    def inputs(self) -> list[str]:
        """The keys beside `path` that name files."""
        tabled = isinstance(self.frequencies, str) and self.frequencies != "observed"
        return ["map"] * bool(self.map) + ["frequencies"] * tabled
