"""The refusals that only the solve of categorical or censored traits can give."""

from collections.abc import Sequence

from canonblup.io.errors import InputError, listed
from canonblup.io.model.file import ModelFile
from canonblup.solvers.model.effects import ANIMALS
from canonblup.stages.prepare.data import Data
from canonblup.stages.prepare.system import System


def three_liabilities(file: ModelFile, traits: Sequence[int]) -> InputError:
    names = listed([file.traits[j] for j in traits])
    return InputError(
        f"{file.name}: residual.covariance: some records have {names} as categories or censored, "
        "and their residuals are correlated, directly or through another trait. That is exact for "
        "two such traits only. Set all residual covariances of the further ones to 0, or fit them "
        "as linear."
    )


def separated(file: ModelFile, data: Data, system: System, block: int, row: int) -> InputError:
    """For the level whose solution grew without end."""
    place, what, remedy = (
        "fixed",
        "the fixed effects separate",
        "Merge classes, or make one random.",
    )
    if block == ANIMALS:
        place, what = "pedigree.groups", f"the fixed group {data.animals.groups[row]!r} separates"
        remedy = "Merge it with another, or give group_variance a number."
    elif source := system.sources.get(block):
        effect, level = source.effect, ""
        if book := data.columns.book_of.get(source.column or ""):
            level = f" in the level {data.books[book].shown(source.codes[row : row + 1])[0]!r}"
        place = f"fixed.{effect.name}"
        if effect.is_class:
            what = f"this effect{level}, together with the others, separates"
        else:
            what = f"{effect.covariate or effect.curve!r}{level} separates"
            remedy = "Remove it for those traits with 'traits', or replace it by a random effect."
    return InputError(
        f"{file.name}: {place}: {what} the categories or the censored records of "
        f"{listed([file.traits[j] for j in file.limited])} without overlap, so its solution is "
        f"infinite. {remedy}"
    )
