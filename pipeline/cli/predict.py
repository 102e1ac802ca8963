"""`canonblup predict`."""

from typing import Annotated

from typer import Argument, Option

import canonblup
from canonblup.cli.arguments import Csv, Out, path
from canonblup.cli.progress import printable, showing_progress


def predict(
    results: Annotated[
        path, Argument(metavar="RESULTS", parser=path, help="The folder of a run with genotypes.")
    ],
    genotypes: Annotated[list[str], Argument(metavar="GENOTYPES...", hidden=True)],
    out: Out,
    pedigree: Annotated[
        str | None, Option(metavar="FILE", help="The parents of animals that the run lacks.")
    ] = None,
    samples: Annotated[
        str | None,
        Option(metavar="FILE", help="The animals of a laboratory's IDs. Default: the run's table."),
    ] = None,
    marker_map: Annotated[
        str | None, Option("--map", metavar="FILE", help="Names the markers of files that do not.")
    ] = None,
    csv: Csv = False,
) -> None:
    """Give newly genotyped animals breeding values from a run's marker effects, without a solve.

    GENOTYPES are files, folders or globs.
    """
    from canonblup.io.location import Location

    with showing_progress():
        summary = canonblup.predict(
            results, genotypes, out, pedigree=pedigree, samples=samples, map=marker_map, csv=csv
        ).summary
    print(
        f"Predicted {summary['animals']:,} animals from {summary['markers_used']:,} markers. "
        f"Results: {printable(str(Location.of(out)))}"
    )
