"""Puts the matrices of files, and bent ones, in their places in a model."""

from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter

from canonblup.io.errors import InputError
from canonblup.io.location import Location
from canonblup.io.model.bending import bend
from canonblup.io.model.components import components
from canonblup.io.model.covariance import BENDABLE, covariance_fault
from canonblup.io.model.file import ModelFile
from canonblup.io.model.keys import Code
from canonblup.io.model.matrix_files import Place, read_matrix, replaced
from canonblup.io.storage_errors import storage_errors


def with_files(
    model: ModelFile, files: list[tuple[Place, str]]
) -> tuple[ModelFile, list[tuple[str, str]]]:
    """Also returns the faults, each with its key."""
    faults = []
    for place, path in files:
        depth = 1 + (place[0] == "random")
        section, within = place[:depth], place[depth + 1 :]
        labels = next((part.labels for part in components(model) if part.section == section), [])
        found = [Location.of(path, base) for base in model.folders.in_order]
        try:
            with storage_errors(*found):
                file = next((file for file in found if file.exists()), found[0])
            model = _with_matrix(model, section, within, read_matrix(file, labels))
        except InputError as error:
            faults.append((".".join(map(str, place)), str(error)))
    return model, faults


def with_bending(model: ModelFile) -> ModelFile:
    residual, classes = model.spec.residual, iter(enumerate(model.residual_classes))
    for part in components(model):
        within: Place = ()
        if part.kind == "residual" and residual.by:
            within = (next(classes)[not residual.breaks],)
        if part.given is None or not _section(model, part.section).bend:
            continue
        fault = covariance_fault(part.given, part.labels, part.kind == "residual")
        if fault and fault.endswith(BENDABLE):
            matrix, moves = bend(part.given, part.labels, part.kind == "residual")
            model = _with_matrix(model, part.section, within, matrix)
            model = replace(model, bent=model.bent | {part.key: moves})
    return model


def _section(model: ModelFile, keys: tuple[str, ...]) -> Any:
    return model.spec.random[keys[1]] if keys[1:] else getattr(model.spec, keys[0])


def _with_matrix(model: ModelFile, keys: tuple[str, ...], within: Place, matrix: Any) -> ModelFile:
    """`within` is a residual class, or empty."""
    section, spec = _section(model, keys), model.spec
    if section.covariance is None:  # a fault of its own has removed it
        return model
    if isinstance(section.covariance, dict):
        within = (TypeAdapter(Code).validate_python(within[0]),)
    section = section.model_copy(
        update={"covariance": replaced(section.covariance, within, matrix)}
    )
    changed = spec.random | {keys[1]: section} if keys[1:] else section
    return replace(model, spec=spec.model_copy(update={keys[0]: changed}))
