"""`canonblup run`."""

from typing import Annotated

from typer import Option

from canonblup.cli.arguments import (
    ChunkRows,
    Csv,
    MaxPasses,
    Memory,
    Model,
    Out,
    Scheduler,
    Store,
    Tolerance,
    Wait,
    Workers,
)
from canonblup.cli.progress import printable, showing_progress
from canonblup.job.options import Method, Options, Reliability, TraitModels


def run(
    model: Model,
    out: Out,
    store: Store = None,
    tolerance: Tolerance = None,
    max_passes: MaxPasses = None,
    method: Annotated[Method, Option(help="The iteration.")] = "pcg",
    trait_models: Annotated[
        TraitModels, Option(help="How trait-specific fixed effects are fitted.")
    ] = "constraints",
    reduced: Annotated[bool, Option("--reduced", help="Use the reduced animal model.")] = False,
    approximate: Annotated[
        bool, Option("--approximate", help="Allow the inexact forms of diagonal and duplication.")
    ] = False,
    reliability: Annotated[Reliability | None, Option(help="Add reliabilities.")] = None,
    details: Annotated[
        bool, Option("--details", help="Add each value's parts, and the sires' figures.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    chunk_rows: ChunkRows = None,
    memory: Memory = None,
    csv: Csv = False,
) -> None:
    """Compute breeding values. The same command reruns after an update, and resumes a crash."""
    from canonblup.commands.evaluation.run import evaluate
    from canonblup.io.location import Location
    from canonblup.io.model.reading import load_model
    from canonblup.job.job import open_job

    options = Options(
        tolerance=tolerance,
        max_passes=max_passes,
        method=method,
        trait_models=trait_models,
        reduced=reduced,
        approximate=approximate,
        reliability=reliability,
        details=details,
        workers=workers,
        scheduler=scheduler,
        wait=wait,
        chunk_rows=chunk_rows,
        memory=memory,
        csv=csv,
    )
    file, folder = load_model(model), Location.of(out)
    with (
        showing_progress(),
        open_job(file, options, Location.of(store) if store else None, folder) as job,
    ):
        _, summary = evaluate(job, folder)
    print(
        f"Evaluated {summary['animals']:,} animals from {summary['records']:,} records in "
        f"{summary['passes']} passes. Results: {printable(str(folder))}"
    )
