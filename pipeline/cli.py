"""The command line. Each command imports what it needs itself, so that --help is instant."""

import os
import sys
from typing import Annotated

import typer
from typer import Argument, Option

from canonblup import __version__
from canonblup.io.errors import CanonblupError
from canonblup.options import Method, Options, TraitModels
from canonblup.progress import printable, showing_progress

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

Model = Annotated[str, Argument(metavar="MODEL", help="The model file (TOML).")]
Out = Annotated[str, Option(metavar="DIR", help="The folder for the results.")]
Store = Annotated[
    str | None,
    Option(metavar="DIR", help="Chunks and solutions, reused by later runs. Default: in --out."),
]
Workers = Annotated[int | None, Option(metavar="N", help="Local threads. Default: all cores.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the passes on this dask.distributed cluster.")
]
ChunkRows = Annotated[int | None, Option(metavar="N", help="The most records in a chunk.")]
Memory = Annotated[str | None, Option(metavar="SIZE", help="A memory budget, such as 4GB.")]
Csv = Annotated[bool, Option("--csv", help="Write the tables as CSV too.")]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="X",
        help="Stop at this relative residual. Default: when every breeding value is within "
        "0.001 genetic SD.",
    ),
]
MaxPasses = Annotated[int | None, Option(metavar="N", help="Give up after N passes.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"canonblup {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Exact multi-trait BLUP and REML, streamed from a data lake."""


@app.command()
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
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_rows: ChunkRows = None,
    memory: Memory = None,
    csv: Csv = False,
) -> None:
    """Compute breeding values. The same command reruns after an update, and resumes a crash."""
    from canonblup.evaluation import evaluate
    from canonblup.io.location import Location
    from canonblup.io.model_file import load_model
    from canonblup.job import open_job

    options = Options(
        tolerance=tolerance,
        max_passes=max_passes,
        method=method,
        trait_models=trait_models,
        reduced=reduced,
        approximate=approximate,
        workers=workers,
        scheduler=scheduler,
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


@app.command()
def simulate(
    animals: Annotated[int, Option(metavar="N", help="The size of the population.")],
    out: Out,
    traits: Annotated[int, Option(metavar="N", help="The number of traits.")] = 3,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same files.")] = 1,
) -> None:
    """Write a population under selection, with its true values and its model file."""
    from canonblup import simulation

    with showing_progress():
        model = simulation.simulate(animals=animals, out=out, traits=traits, seed=seed)
    print(f"Wrote {animals:,} animals. The model is {printable(model)}")


@app.command()
def demo(out: Out = "canonblup-demo") -> None:
    """Simulate a population, evaluate it, and compare the result with the truth."""
    from canonblup.demonstration import demonstrate

    demonstrate(out)


def main() -> None:
    # Idle BLAS threads spin, and would take cores from ours.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    try:
        app(prog_name="canonblup")
    except CanonblupError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_status)
