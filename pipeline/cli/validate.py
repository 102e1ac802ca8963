"""`canonblup validate`."""

from typing import Annotated, Any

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


def validate(
    model: Model,
    cut: Annotated[
        str,
        Option(
            metavar="COLUMN=VALUE",
            help="Leave out the records from this number or date onwards, such as year=2018.",
        ),
    ],
    out: Out,
    store: Store = None,
    tolerance: Tolerance = None,
    max_passes: MaxPasses = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    chunk_rows: ChunkRows = None,
    memory: Memory = None,
    csv: Csv = False,
) -> None:
    """Measure bias, dispersion and the ratio of accuracies by the LR method, and test the bulls."""
    from canonblup.commands.validation import validate as validation
    from canonblup.io.location import Location
    from canonblup.io.report import sire_tests

    with showing_progress():
        summary = validation.validate(
            model,
            cut=cut,
            out=out,
            store=store,
            tolerance=tolerance,
            max_passes=max_passes,
            workers=workers,
            scheduler=scheduler,
            wait=wait,
            chunk_rows=chunk_rows,
            memory=memory,
            csv=csv,
        ).summary
    print(
        f"{summary['validation_animals']:,} animals had their first records cut. "
        f"Estimates and {summary['confidence']:.0%} intervals:"
    )
    rows = [["trait", "bias, genetic SD (ideal 0)", "dispersion (ideal 1)", "ratio of accuracies"]]
    rows += [
        [
            printable(name),
            _shown(trait["bias"], trait["genetic_sd"] or 1.0, ideal=0),
            _shown(trait["dispersion"], ideal=1),
            _shown(trait["ratio_of_accuracies"]),
        ]
        for name, trait in summary["statistics"].items()
    ]
    _print_table(rows)
    if "sire_tests" in summary:
        print(f"\n{summary['validation_sires']:,} bulls had all their offspring's records cut.")
        if of_bulls := [list(map(printable, row)) for row in sire_tests.rows(summary)]:
            _print_table([list(sire_tests.HEAD), *of_bulls])
        for note in (*sire_tests.notes(summary), sire_tests.NO_PASS):
            print(printable(note))
        rows += of_bulls
    if any(cell.endswith("*") for row in rows for cell in row[1:]):
        print("* The interval excludes the ideal value.")
    print(f"Results: {printable(str(Location.of(out)))}")


def _print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("   ".join(map(str.ljust, row, widths)).rstrip())


def _shown(found: dict[str, Any], unit: float = 1.0, ideal: float | None = None) -> str:
    if found["estimate"] is None:
        return "undefined"
    estimate = f"{found['estimate'] / unit:.3f}"
    if found["lower"] is None:
        return estimate
    mark = " *" if ideal is not None and not found["lower"] <= ideal <= found["upper"] else ""
    return f"{estimate} ({found['lower'] / unit:.3f} to {found['upper'] / unit:.3f}){mark}"
