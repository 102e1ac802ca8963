"""Arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option


class path(str):
    """The help shows this name as the type. A `Path` would spoil s3://."""


Model = Annotated[path, Argument(metavar="MODEL", parser=path, help="The model file (TOML).")]
Out = Annotated[str, Option(metavar="DIR", help="The folder for the results.")]
Store = Annotated[
    str | None,
    Option(metavar="DIR", help="Chunks and solutions, reused by later runs. Default: in --out."),
]
Workers = Annotated[int | None, Option(metavar="N", help="Local threads. Default: all cores.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Solve on this dask.distributed cluster.")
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
Wait = Annotated[
    float | None,
    Option(metavar="SECONDS", help="How long to wait for a cluster's workers. Default: 300."),
]
