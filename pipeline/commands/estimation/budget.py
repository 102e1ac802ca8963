"""The memory budget of `reml`, where fewer data are a remedy too."""

from canonblup.io.model.file import ModelFile
from canonblup.job.memory import Budget

SUBSET = (
    "Estimate from a subset: some whole herds or recent years with their ancestors only, or two "
    "or three traits at a time. Or raise --memory."
)
WITHOUT_FACTOR = "Use --method monte-carlo, which needs far less, or raise --memory."


def smaller(model: ModelFile) -> str:
    """The remedy where the sparse factor does not fit. Liabilities cannot do without it."""
    in_animal_model = model.genetic and not model.spec.genetic.sire_model
    return SUBSET if model.limited and not in_animal_model else WITHOUT_FACTOR


class EstimationBudget(Budget):
    def require(self, needed: int, what: str, *, how: str = "", remedy: str = SUBSET) -> int:
        return super().require(needed, what, how=how, remedy=remedy)
