"""`canonblup import-blupf90`."""

import sys
from typing import Annotated

from typer import Argument, Option

import canonblup
from canonblup.cli.arguments import path
from canonblup.cli.progress import printable


def import_blupf90(
    parameters: Annotated[
        path,
        Argument(
            metavar="PARFILE",
            parser=path,
            help="An instruction file of renumf90, or a renumbered one.",
        ),
    ],
    out: Annotated[str, Option(metavar="DIR", help="The folder for model.toml and its tables.")],
) -> None:
    """Convert a parameter file of BLUPF90, and its data, into a model with the same meaning."""
    done = canonblup.import_blupf90(parameters, out=out)
    for note in done.notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    animals = f"{done.animals:,} animals and " if done.animals else ""
    print(f"Converted {animals}{done.records:,} records. The model is {printable(str(done.model))}")
