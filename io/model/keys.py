"""The kinds of value that keys of the model file take."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from canonblup.io.tables.labels import label

Faults = Iterator[tuple[str, str]]  # the key, and what to say of it


def as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def as_text(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, list | dict) else label(str(value))


def _as_matrix(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [[value]] if isinstance(value, int | float) else value


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Name], BeforeValidator(as_list), Field(min_length=1)]
Code = Annotated[str, BeforeValidator(as_text)]
Codes = Annotated[list[Code], BeforeValidator(as_list)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Matrix = Annotated[list[list[Number]], BeforeValidator(_as_matrix)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    def __getstate__(self) -> dict[Any, Any]:
        """A task is given its own input, so no data frame travels with the model."""
        state, tables = super().__getstate__(), {"path", "sent"} & vars(self).keys()
        return state | {"__dict__": vars(self) | dict.fromkeys(tables)}
