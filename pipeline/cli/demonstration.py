"""`demo`: simulates, evaluates, and shows how near the truth the result is."""

import polars as pl
from rich.console import Console
from rich.table import Table

from canonblup.cli.progress import showing_progress
from canonblup.commands.evaluation.run import run
from canonblup.commands.simulation.command import simulate
from canonblup.io.location import Location

_ANIMALS = 50_000


def demonstrate(out: str) -> None:
    folder = Location.of(out)
    with showing_progress():
        result = run(simulate(animals=_ANIMALS, out=folder.url), out=(folder / "results").url)
    truth = pl.read_parquet((folder / "true_values").url)
    traits, summary = truth.columns[1:], result.summary
    both = result.breeding_values.join(truth, on="animal", suffix="_true")

    accuracy = Table("Trait", "Observations", "Correlation with the true values")
    for trait in traits:
        correlation = both.select(pl.corr(trait, f"{trait}_true")).item()
        accuracy.add_row(trait, f"{summary['observations'][trait]:,}", f"{correlation:.2f}")
    best = Table("Best animals", *traits, f"true {traits[0]}")
    shown = both.sort(traits[0], descending=True).select("animal", *traits, f"{traits[0]}_true")
    for animal, *values in shown.head(5).iter_rows():
        best.add_row(animal, *(f"{value:.2f}" for value in values))

    console = Console(highlight=False, markup=False)
    console.print(f"{summary['animals']:,} animals, {summary['equations']:,} equations", end=", ")
    console.print(f"{summary['passes']} passes")
    console.print(accuracy, best)
    console.print(f"The data, the model and the results are in {folder}", soft_wrap=True)
