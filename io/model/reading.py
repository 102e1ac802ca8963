"""Reads a model file and checks all of it before any data are touched."""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from canonblup.io.errors import InputError, nearest
from canonblup.io.location import Location
from canonblup.io.model.faults import covariance_faults, name_faults
from canonblup.io.model.file import ModelFile
from canonblup.io.model.matrices import with_bending, with_files
from canonblup.io.model.matrix_files import named_files, replaced
from canonblup.io.model.schema import ModelSchema, Piece
from canonblup.io.storage_errors import read_settings
from canonblup.io.tables.decoding import wide_encoding

ModelSource = str | os.PathLike[str] | Mapping[str, Any]

_MOST_FAULTS = 100
_UNDECODED = "\ufffd"
# In place of pydantic's words, by its type of error.
_EXPECTED = {
    "model_type": "It should be a table of keys",
    "dict_type": "It should be a table of keys",
    "list_type": "Give a list, in square brackets",
    "string_type": "Give a single name or value, in quotes",
    "string_too_short": "Give a name",
    "int_type": "Give a whole number, without quotes",
    "float_type": "Give a number, without quotes",
    "finite_number": "Give a finite number",
    "bool_type": "Give true or false, without quotes",
}


def load_model(
    source: ModelSource, *, pedigree: Any = None, records: Any = None, estimating: bool = False
) -> ModelFile:
    """`pedigree` and `records` replace its paths. `estimating` makes covariances optional."""
    model, faults = inspect_model(source, pedigree, records, estimating)
    if faults or not model:
        raise InputError("\n".join(faults))
    return model


def inspect_model(
    source: ModelSource, pedigree: Any, records: Any, estimating: bool
) -> tuple[ModelFile | None, list[str]]:
    """All faults, and the model if enough of it is sound for its tables to be read."""
    if isinstance(source, Mapping):
        content, name, folder = dict(source), "the model", Location.of(".")
    elif isinstance(source, str | os.PathLike):
        location = Location.of(source)
        content, name, folder = _parse(location), str(location), location.parent
    else:
        raise InputError(f"The model is a {type(source).__name__}. Give a path or a dictionary.")
    for key, given in (("pedigree", pedigree), ("records", records)):
        if given is not None and isinstance(section := content.get(key, {}), Mapping):
            table = Location.of(given).url if isinstance(given, str | os.PathLike) else given
            content[key] = {**section, "path": table}
    files = list(named_files(content))
    for place, _ in files:  # until the rest of the model has told their labels
        content = replaced(content, place, 1.0)
    spec, faults = _validate(content)
    model = ModelFile(spec, name, folder) if spec else None
    if model and (misnamed := list(name_faults(model))):
        model, faults = None, faults + misnamed
    elif model:
        model, unread = with_files(model, files)
        model = with_bending(model)
        # A matrix that a fault has removed is not missing as well.
        others = covariance_faults(model, estimating or bool(faults))
        spoilt = tuple(key[: key.rindex(".covariance")] + ".covariance" for key, _ in unread)
        faults += unread + [of for of in others if not of[0].startswith(spoilt)]
    return model, [f"{name}: {key}: {fault}" for key, fault in faults]


def _validate(content: dict[str, Any]) -> tuple[ModelSchema | None, list[tuple[str, str]]]:
    try:
        return ModelSchema.model_validate(content), []
    except ValidationError as error:
        errors = error.errors()
    faults = list(dict(map(_describe, errors)).items())
    if len(errors) > _MOST_FAULTS:
        return None, faults[:_MOST_FAULTS]
    # Unknown keys and bad matrices do not keep the rest from being checked.
    for fault in errors:
        place = fault["loc"]
        if fault["type"] == "extra_forbidden":
            content = _without(content, place)
        elif "covariance" in place:
            content = _without(content, place[: place.index("covariance") + 1])
    try:
        return ModelSchema.model_validate(content), faults
    except ValidationError:
        return None, faults


def _without(content: Any, place: tuple[Any, ...]) -> Any:
    if not isinstance(content, Mapping) or place[0] not in content:
        return content
    if len(place) > 1:
        return {**content, place[0]: _without(content[place[0]], place[1:])}
    return {key: value for key, value in content.items() if key != place[0]}


def _parse(location: Location) -> dict[str, Any]:
    content = read_settings(location, "model file")
    text = content.decode(wide_encoding(content) or "utf-8-sig", "replace").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        parsed = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        remedy = "Correct the file."
        if re.search("[\u2018-\u201e\xa0]", text):
            remedy = "It has typographic quotes or no-break spaces: type plain ones."
        elif re.search(r'"[^"\n]*\\', text):
            remedy = "If a path has backslashes, write / instead."
        if _UNDECODED not in text:
            raise InputError(f"{location}: not valid TOML: {error}. {remedy}") from None
    else:
        if _UNDECODED not in text or _UNDECODED not in str(parsed):  # a comment does no harm
            return parsed
    line = text.count("\n", 0, text.index(_UNDECODED)) + 1
    raise InputError(f"{location}: line {line} is not UTF-8. Save the file as UTF-8.")


def _describe(error: Mapping[str, Any]) -> tuple[str, str]:
    place = [str(part) for part in error["loc"]]
    if "group_variance" in place:
        return (
            "pedigree.group_variance",
            f'is {error["input"]!r}. Give a positive number or "fixed".',
        )
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        return key, f"unknown key {place[-1]!r}. {nearest(place[-1], _keys_at(place[:-1]))}"
    if error["type"] == "missing":
        return key, "is missing. Add it."
    if error["type"] == "value_error":
        return key, f"{error['ctx']['error']}."
    if error["type"] == "too_long":
        count, most = len(error["input"]), error["ctx"]["max_length"]
        return key, f"has {count:,} entries, and the limit is {most:,}. Remove some."
    if error["type"] == "too_short":
        return key, f"has too few entries. Give at least {error['ctx']['min_length']}."
    expected = _EXPECTED.get(error["type"]) or re.sub("^Input", "It", error["msg"])
    return key, f"cannot be {error['input']!r:.80}. {expected}."


def _keys_at(place: list[str]) -> list[str]:
    if not place:
        return list(ModelSchema.model_fields)
    if place[0] == "curve" and len(place) > 2:
        return list(Piece.model_fields)
    annotation = ModelSchema.model_fields[place[0]].annotation
    kinds = (annotation, *get_args(annotation))
    section = next(k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel))
    return list(section.model_fields)
