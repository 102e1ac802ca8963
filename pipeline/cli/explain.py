"""`canonblup explain`."""

from typing import Annotated

from typer import Argument, Option

import canonblup
from canonblup.cli.arguments import path
from canonblup.cli.progress import printable


def explain(
    results: Annotated[
        path, Argument(metavar="RESULTS", parser=path, help="The folder of a run with --details.")
    ],
    animals: Annotated[list[str], Argument(metavar="ANIMAL...", help="The IDs.")],
    trait: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Show only this trait or index. It may be given many times."),
    ] = None,
) -> None:
    """Show what some animals' breeding values rest on, and how each part has changed."""
    print(printable(canonblup.explain(results, animals, traits=trait).text))
