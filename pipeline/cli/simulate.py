"""`canonblup simulate` and `canonblup demo`."""

from typing import Annotated

from typer import Option

from canonblup.cli.arguments import Out
from canonblup.cli.progress import printable, showing_progress


def simulate(
    animals: Annotated[int, Option(metavar="N", help="The size of the population.")],
    out: Out,
    traits: Annotated[int, Option(metavar="N", help="The number of traits.")] = 3,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same files.")] = 1,
    test_days: Annotated[
        bool, Option("--test-days", help="Monthly records of milk, fat and protein, with curves.")
    ] = False,
    genotyped: Annotated[
        int, Option(metavar="N", help="How many of the animals are genotyped.")
    ] = 0,
    markers: Annotated[
        int | None, Option(metavar="N", help="The markers on their chip. Default: 5,000.")
    ] = None,
    chips: Annotated[
        list[int] | None,
        Option(metavar="N", help="The markers on a sparser chip. Repeat it for further chips."),
    ] = None,
    laboratory: Annotated[
        bool,
        Option("--laboratory", help="FinalReports with the laboratory's IDs, not PLINK's files."),
    ] = False,
) -> None:
    """Write a population under selection, with its true values and its model file."""
    from canonblup.commands.simulation import command as simulation

    with showing_progress():
        model = simulation.simulate(
            animals=animals,
            out=out,
            traits=traits,
            seed=seed,
            test_days=test_days,
            genotyped=genotyped,
            markers=markers,
            chips=chips or (),
            laboratory=laboratory,
        )
    typed = f", of which {genotyped:,} are genotyped" * bool(genotyped)
    print(f"Wrote {animals:,} animals{typed}. The model is {printable(model)}")


def demo(out: Out = "canonblup-demo") -> None:
    """Simulate a population, evaluate it, and compare the result with the truth."""
    from canonblup.cli.demonstration import demonstrate

    demonstrate(out)
