"""`canonblup reml`."""

from typing import Annotated, Any

from typer import Option

from canonblup.cli.arguments import (
    ChunkRows,
    Csv,
    Memory,
    Model,
    Out,
    Scheduler,
    Store,
    Wait,
    Workers,
)
from canonblup.cli.progress import printable, showing_progress
from canonblup.commands.estimation.options import MAX_ITERATIONS, SEED, Method, Search


def reml(
    model: Model,
    out: Out,
    method: Annotated[Method | None, Option(help="Default: an exact one where that fits.")] = None,
    search: Annotated[
        Search | None, Option(help="The tridiagonal method's search. Default: profile.")
    ] = None,
    max_iterations: Annotated[
        int | None,
        Option(metavar="N", help=f"Give up after N steps. Default: {MAX_ITERATIONS}."),
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help=f"Of the samples of monte-carlo. Default: {SEED}.")
    ] = None,
    store: Store = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    chunk_rows: ChunkRows = None,
    memory: Memory = None,
    csv: Csv = False,
) -> None:
    """Estimate variance components, and write a model that holds them."""
    from canonblup.commands.estimation import reml as estimation
    from canonblup.io.location import Location

    with showing_progress():
        summary = estimation.reml(
            model,
            out=out,
            store=store,
            method=method,
            search=search,
            max_iterations=max_iterations,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            wait=wait,
            chunk_rows=chunk_rows,
            memory=memory,
            csv=csv,
        ).summary
    print(printable(_variances(summary)))
    for label, share in summary.get("heritability_at_mean_weight", {}).items():
        at = f"at the mean weight, {summary['mean_weight']:.3g}"
        print(printable(f"Heritability of {label} {at}: {share['estimate']:.3f}"))
    if "samples" in summary:
        outcome = f"Sampling errors are in components.parquet. {summary['samples']} samples"
    elif summary["log_likelihood"] is None:
        outcome = "Converged on the liability's scale"
    else:
        outcome = f"Log-likelihood {summary['log_likelihood']:.4f}"
    print(
        f"{outcome} after {summary['iterations']} "
        f"iteration(s) of {summary['method']}. Results: {printable(str(Location.of(out)))}"
    )


def _variances(summary: dict[str, Any]) -> str:
    def shown(value: float, error: float | None, digits: str) -> str:
        return f"{value:{digits}} ({'none' if error is None else format(error, digits)})"

    rows = [["Component", "Trait", "Variance (SE)", "Share of phenotypic (SE)"]]
    for name, of in summary["components"].items():
        shares = {
            k: shown(v["estimate"], v["standard_error"], ".3f") for k, v in of["share"].items()
        }
        for i, label in enumerate(of["labels"]):
            variance = shown(of["covariance"][i][i], of["standard_error"][i][i], ".6g")
            variance = f"{of['covariance'][i][i]:.6g} (held)" if of["held"][i][i] else variance
            rows.append([name, label, variance, shares.pop(label, "")])
        rows += [[name, label, "the whole curve", share] for label, share in shares.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
