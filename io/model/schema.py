"""The keys of the model file, and the rules that hold between them."""

# ruff: noqa: RUF012 - pydantic copies the defaults of a Section

import codecs
import re
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from canonblup.io.model.genotypes import Genotypes
from canonblup.io.model.keys import (
    Code,
    Codes,
    Matrix,
    Name,
    Names,
    Number,
    Section,
    as_list,
    as_text,
)
from canonblup.io.model.publishing import Publishing
from canonblup.io.tables.labels import SPREADSHEET

MOST_TRAITS = 60  # a record's pattern of gaps is the bits of one integer
MOST_DEGREE = 10
MOST_COEFFICIENTS = 30
MOST_CLASSES = 200  # of the residual
MOST_EFFECTS = 200
MOST_CATEGORIES = 50
MOST_SKIPPED = 1_000_000


def _delimiter(value: str) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    if len(value) != 1 or not value.isascii() or value.isalnum() or value in '"\r\n\0':
        raise ValueError(f'cannot be {value!r}. Give one sign, such as ";", or "tab" or "space"')
    return value


def _encoding(value: str) -> str:
    try:
        "a".encode(value)
    except (LookupError, ValueError):
        raise ValueError(f'{value!r} is no encoding. Give one such as "cp1252"') from None
    return codecs.lookup(value).name


def _date_format(value: str) -> str:
    if value == SPREADSHEET:
        return value
    directives = {"YYYY": "%Y", "YY": "%y", "MMM": "%b", "MM": "%m", "DD": "%d"}
    if "%" not in value:
        value = re.sub("|".join(directives), lambda word: directives[word[0]], value.upper())
    used = set(re.findall("%-?(.)", value))
    if not (used & {*"Yy"} and used & {*"mbBj"} and used <= {*"YymbBdejaAHIMSpf"}):
        raise ValueError(
            f'cannot be {value!r}. Give a form such as "%d/%m/%Y" or "%m/%d/%y", or "{SPREADSHEET}"'
        )
    return value


def _rising(values: list[float]) -> list[float]:
    if any(a >= b for a, b in pairwise(values)):
        raise ValueError(f"cannot be {values}. Give numbers that rise, each above the one before")
    return values


def _hold(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    pairs = [as_list(pair) for pair in as_list(value)]
    if any(len(pair) != 2 or not all(isinstance(name, str) for name in pair) for pair in pairs):
        raise ValueError(
            f'cannot be {value!r:.80}. Give true, or pairs of labels such as [["milk", "fat"]]'
        )
    return pairs


Rising = Annotated[list[Number], BeforeValidator(as_list), AfterValidator(_rising)]
Hold = Annotated[bool | list[list[str]], BeforeValidator(_hold)]


class Table(Section):
    """How to find and read a table."""

    path: Any = Field(default=None, exclude=True)  # paths or data frames
    animal: Name = "animal"
    names: Names | None = None
    missing: Codes = []
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    skip: Annotated[int, Field(ge=0, le=MOST_SKIPPED)] | None = None
    sheet: Name | None = None
    date_format: Annotated[str, AfterValidator(_date_format)] | None = None
    version: Annotated[int, Field(ge=0, lt=1 << 63)] | None = None  # of a lake table

    @property
    def reading(self) -> dict[str, Any]:
        """The keys that decide what is made of a file."""
        later = {
            "version",
            "inbreeding",
            "groups",
            "group_variance",
            "group_relationships",
            "repair",
        }
        return self.model_dump(exclude=later)


class Pedigree(Table):
    sire: str = "sire"  # empty if there is no such column
    dam: str = "dam"
    maternal_grandsire: Name | None = None  # in place of the dam
    unknown: Codes | None = None  # in place of the usual codes for an unknown animal
    inbreeding: bool = True
    groups: Codes = []
    group_by: Annotated[list[Name], BeforeValidator(as_list)] = []
    group_variance: Annotated[Number, Field(gt=0)] | Literal["fixed"] = 1.0
    group_relationships: Any = None  # a matrix, or "genotypes"; makes the groups metafounders
    repair: bool = False

    @field_validator("group_relationships")
    @classmethod
    def _matrix_or_word(cls, value: Any) -> Any:
        if isinstance(value, str) and value != "genotypes":
            raise ValueError(f'cannot be {value!r}. Give a matrix, or "genotypes" to estimate it')
        if value is None or isinstance(value, str):
            return value
        return TypeAdapter(Matrix).validate_python(value, strict=True)

    @model_validator(mode="after")
    def _dam_or_her_sire(self) -> Self:
        if self.maternal_grandsire and self.dam and "dam" in self.model_fields_set:
            raise ValueError("'maternal_grandsire' stands in place of 'dam'. Remove one of them")
        return self

    @property
    def columns(self) -> dict[str, str]:
        """By role, those that the table has."""
        third = "maternal_grandsire" if self.maternal_grandsire else "dam"
        return {role: name for role in ("animal", "sire", third) if (name := getattr(self, role))}


class Records(Table):
    weight: Any = None  # a column, or one for each of some traits
    merge_by: Annotated[list[Name], BeforeValidator(as_list)] = []
    where: Name | None = None

    @field_validator("weight")
    @classmethod
    def _column_or_by_trait(cls, value: Any) -> Any:
        names = list(value.values()) if isinstance(value, dict) else [value]
        if value is not None and not (names and all(isinstance(n, str) and n for n in names)):
            raise ValueError(
                f'cannot be {value!r:.80}. Give a column, or one by trait: {{ milk = "tests" }}'
            )
        return value

    @field_validator("where")
    @classmethod
    def _condition(cls, value: str | None) -> str | None:
        if value:
            from canonblup.io.tables.condition import Condition  # it loads Polars

            Condition(value)
        return value


class Trait(Section):
    categories: Annotated[Codes, Field(min_length=2, max_length=MOST_CATEGORIES)] | None = None
    censored: Name | None = None  # a column of the records

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.categories) == bool(self.censored):
            raise ValueError("give either 'categories' or 'censored', or remove the section")
        if self.categories and len(set(self.categories)) < len(self.categories):
            raise ValueError("'categories' has one of them twice. List each once, lowest first")
        return self


class External(Table):
    """Proofs from elsewhere."""

    sent: Any = Field(default=None, exclude=True)  # our own proofs, if those hold our records


class Piece(Section):
    """A term in a sum of a curve."""

    at: Number | None = None
    first: int | None = None
    last: int | None = None
    coefficient: Annotated[int, Field(ge=0)] | None = None
    weight: Number = 1.0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = {key for key, value in self if value is not None} - {"weight"}
        if given not in ({"at"}, {"first", "last"}, {"coefficient"}):
            raise ValueError("give either 'at', or 'first' and 'last', or 'coefficient'")
        if not 0 <= (self.last or 0) - (self.first or 0) <= 1_000_000:
            raise ValueError("'last' must be from 0 to 1,000,000 above 'first'. Correct them")
        return self


Pieces = Annotated[list[Piece], BeforeValidator(as_list), Field(min_length=1)]


class Curve(Section):
    covariate: Name | None = None
    degree: Annotated[int, Field(ge=0, le=MOST_DEGREE)] | None = None
    range: Annotated[Rising, Field(min_length=2, max_length=2)] | None = None
    knots: Annotated[Rising, Field(min_length=2, max_length=MOST_COEFFICIENTS)] | None = None
    columns: Annotated[Names, Field(max_length=MOST_COEFFICIENTS)] | None = None
    sums: dict[Name, Pieces] = {}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = {key for key, value in self if value is not None} - {"sums"}
        if given not in ({"covariate", "degree", "range"}, {"covariate", "knots"}, {"columns"}):
            raise ValueError(
                f"has {', '.join(sorted(given)) or 'no keys'}. Give 'covariate', 'degree' and "
                "'range' for Legendre polynomials, 'covariate' and 'knots' for linear splines, or "
                "'columns' alone"
            )
        return self

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return len(self.knots or self.columns or ()) or (self.degree or 0) + 1

    @property
    def bounds(self) -> tuple[float, float] | None:
        points = self.knots or self.range
        return (points[0], points[-1]) if points else None

    @property
    def read(self) -> list[str]:
        """Its columns of the records."""
        return self.columns or [self.covariate or ""]


class Fixed(Section):
    columns: Annotated[list[Name], BeforeValidator(as_list)] | None = None
    covariate: Name | None = None
    degree: Annotated[int, Field(ge=1, le=MOST_DEGREE)] = 1
    curve: Name | None = None
    traits: Names | None = None

    @model_validator(mode="after")
    def _degree_needs_covariate(self) -> Self:
        if self.curve and (self.covariate or self.degree != 1):
            raise ValueError("a 'curve' has its own covariate and degree. Remove them here")
        if self.degree != 1 and not self.covariate:
            raise ValueError("'degree' needs a 'covariate'. Name its column, or remove 'degree'")
        return self


class Random(Section):
    columns: Names | None = None
    curve: Name | None = None
    traits: Names | None = None
    covariance: Matrix | None = None
    bend: bool = False
    hold: Hold = False


class Genetic(Section):
    curve: Name | None = None
    maternal: Annotated[list[Name], BeforeValidator(as_list)] = []
    maternal_curve: Name | None = None
    dam: Name | None = None  # a column of the records, with a foster or recipient dam
    sire_model: bool = False
    maternal_grandsire: Name | None = None  # a column of the records
    covariance: Matrix | None = None
    bend: bool = False
    hold: Hold = False

    @model_validator(mode="after")
    def _keys_have_their_effects(self) -> Self:
        for key in ("maternal_curve", "dam"):
            if getattr(self, key) and not self.maternal:
                raise ValueError(f"{key!r} needs 'maternal'. List its traits, or remove {key!r}")
        if self.maternal_grandsire and not self.sire_model:
            raise ValueError("'maternal_grandsire' belongs to a sire model. Set sire_model = true")
        if self.sire_model and self.maternal and (self.dam or not self.maternal_grandsire):
            raise ValueError(
                "a sire model has no dams, so its 'maternal' effects are those of grandsires. "
                "Name their column as 'maternal_grandsire' and give no 'dam', or remove 'maternal'"
            )
        return self


class Residual(Section):
    by: Name | None = None
    breaks: Annotated[Rising, Field(min_length=1, max_length=MOST_CLASSES - 1)] | None = None
    covariance: Any = None  # a matrix; with `by`, one for each level or between any two breaks
    bend: bool = False
    hold: Hold = False

    @field_validator("covariance")
    @classmethod
    def _one_for_each_class(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None or not {"by", "breaks"} <= info.data.keys():
            return None
        kind: Any = Matrix
        if breaks := info.data["breaks"]:
            value = value.tolist() if hasattr(value, "tolist") else value
            if not isinstance(value, list | tuple) or len(value) != len(breaks) + 1:
                raise ValueError(
                    f"must be a list of {len(breaks) + 1} matrices, one more than there are breaks"
                )
            kind, value = list[Matrix], list(value)
        elif info.data["by"]:
            if not isinstance(value, dict) or len(set(map(as_text, value))) < len(value):
                raise ValueError(
                    f"must name one matrix for each level of {info.data['by']!r}. List them under "
                    "[residual.covariance], or give 'breaks' if the column is a covariate"
                )
            kind = dict[Code, Matrix]
        elif isinstance(value, dict):
            raise ValueError("has a matrix for each level, so 'by' must name their column")
        return TypeAdapter(kind).validate_python(value, strict=True)

    @model_validator(mode="after")
    def _breaks_need_a_column(self) -> Self:
        if self.breaks and not self.by:
            raise ValueError("'breaks' needs 'by'. Name the covariate's column")
        return self


class Heterogeneity(Section):
    columns: Names  # of the classes whose variances differ; the first groups them
    traits: Names | None = None


class ModelSchema(Publishing):
    traits: Annotated[Names, Field(max_length=MOST_TRAITS)]
    trait: dict[str, Trait] = {}
    pedigree: Pedigree = Field(default_factory=Pedigree)
    records: Records
    genotypes: Genotypes | None = None
    external: Annotated[dict[str, External], Field(max_length=MOST_EFFECTS)] = {}
    curve: Annotated[dict[str, Curve], Field(max_length=MOST_EFFECTS)] = {}
    fixed: Annotated[dict[str, Fixed], Field(max_length=MOST_EFFECTS)] = {}
    random: Annotated[dict[str, Random], Field(max_length=MOST_EFFECTS)] = {}
    genetic: Genetic = Field(default_factory=Genetic)
    residual: Residual = Field(default_factory=Residual)
    heterogeneity: Heterogeneity | None = None
    written_in: Name | None = None  # the folder where `reml` put the file
