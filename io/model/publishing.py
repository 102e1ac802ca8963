"""The keys that say how breeding values are published."""

from typing import Annotated

from pydantic import Field

from canonblup.io.model.keys import Code, Name, Number, Section


class Base(Section):
    column: Name
    value: Code


class Index(Section):
    weights: Annotated[dict[str, Number], Field(min_length=1)]


class Publishing(Section):
    """The sections of the model file that change no equation."""

    base: Base | None = None
    index: Index | None = None
