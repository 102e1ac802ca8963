"""The model with the estimates in it, as a dictionary and as a file that `run` takes as it is."""

from typing import Any

import polars as pl

from canonblup.io.location import Location, digest
from canonblup.io.model.components import components
from canonblup.io.model.writing import as_toml
from canonblup.io.results import Publication, result_names
from canonblup.job.job import Job

NAME = "model.toml"


def with_estimates(job: Job, summary: dict[str, Any]) -> dict[str, Any]:
    """Its paths are absolute, so that it works from any folder. Data frames stay as they are."""
    model = job.model.spec.model_dump(exclude_unset=True, exclude_none=True, exclude={"written_in"})
    found, residuals = summary["components"], []
    for part in components(job.model):
        if part.kind == "residual":
            residuals.append(found[part.name]["covariance"])
        else:
            parent = model["random"] if part.kind == "random" else model
            parent.setdefault(part.name, {})["covariance"] = found[part.name]["covariance"]
    spec, by_level = (
        job.model.spec.residual,
        dict(zip(job.model.residual_classes, residuals, strict=False)),
    )
    matrices = residuals if spec.breaks else by_level if spec.by else residuals[0]
    model.setdefault("residual", {})["covariance"] = matrices
    for table, (section, key) in job.model.paths.items():
        items = [i.url if isinstance(i, Location) else i for i in job.sources[table].items]
        model = _with_key(model, section, key, items if len(items) > 1 else items[0])
    return model


def _section(model: dict[str, Any], name: str) -> dict[str, Any]:
    """As `ModelFile.paths` names it."""
    kind, dot, own = name.partition(".")
    found: dict[str, Any] = model[kind][own] if dot else model[kind]
    return found


def _with_key(model: dict[str, Any], section: str, key: str, value: Any) -> dict[str, Any]:
    """A copy. A new key comes first in its section."""
    kind, dot, own = section.partition(".")
    keys = {key: None} | _section(model, section) | {key: value}
    return model | {kind: model[kind] | {own: keys} if dot else keys}


def stage_model(job: Job, model: dict[str, Any], publication: Publication) -> None:
    """Paths become relative, so that the project can be moved; `written_in` serves a copy of the
    file alone. Data frames are saved beside the model, since a file cannot hold them."""
    target, ours = publication.stage(NAME), result_names(publication.folder)
    if NAME in ours and publication.is_edited(NAME):
        edited = publication.folder / NAME
        edited.copy(
            kept := publication.folder / f"model-edited-{digest(edited.checksum())[:8]}.toml"
        )
        job.warn(
            f"{edited} was edited after reml wrote it, and is now replaced; the edited file is "
            f"kept as {kept.name}. Make lasting changes in the model that you give to reml."
        )

    def saved(item: Any, name: str) -> str:
        if isinstance(item, pl.DataFrame):
            with publication.stage(name).open("wb") as file:
                pl.DataFrame([c for c in item if c.dtype != pl.Object]).write_parquet(file)
            return name
        location = Location(item)
        if location.parent == publication.folder and location.name in ours:
            publication.copy(location.name, location)  # saved by the result that this replaces
            return location.name
        if str(location) != item:
            job.warn(f"The credentials in {location} are left out of {NAME}.")
        return Location(str(location)).relative_to(publication.folder) or str(location)

    content: dict[str, Any] = {"written_in": str(publication.folder)} | model
    for table, (section, key) in job.model.paths.items():
        if isinstance(path := _section(model, section)[key], list):
            path = [saved(item, f"model-{table}-{k}.parquet") for k, item in enumerate(path, 1)]
        else:
            path = saved(path, f"model-{table}.parquet")
        content = _with_key(content, section, key, path)
    header = (
        "# The covariances are REML estimates; summary.json has their errors and any warnings.\n"
    )
    with target.open("wb") as file:
        file.write((header + as_toml(content)).encode())
