"""The command line. Each command imports what it needs itself, so that --help is instant."""

import gc
import os
import sys
from typing import Annotated

import typer
from typer import Option

from canonblup import __version__
from canonblup.cli.check import check
from canonblup.cli.explain import explain
from canonblup.cli.import_blupf90 import import_blupf90
from canonblup.cli.predict import predict
from canonblup.cli.progress import printable
from canonblup.cli.reml import reml
from canonblup.cli.run import run
from canonblup.cli.signals import ending_on_signals
from canonblup.cli.simulate import demo, simulate
from canonblup.cli.validate import validate
from canonblup.io.errors import CanonblupError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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


for command in (run, explain, predict, reml, check, validate, import_blupf90, simulate, demo):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def main() -> None:
    # Idle BLAS threads spin, and would take cores from ours.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Arrow's own allocator keeps about 100 MB after it is told to give them back.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    gc.set_threshold(100_000)  # loading the libraries would else spend a fifth of its time there
    try:
        with ending_on_signals(resumable=sys.argv[1:2] in (["run"], ["reml"], ["validate"])):
            app(prog_name="canonblup")
    except CanonblupError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_status)
    finally:
        gc.freeze()  # nothing is gained by collecting on the way out
