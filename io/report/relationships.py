"""What the section on the model says of how the animals are related."""

from canonblup.io.model.file import ModelFile
from canonblup.io.report.page import Block, Cell, Facts, Fold, Table, Text
from canonblup.io.report.wording import clipped, fixed

_MOST_UNFOLDED, _MOST_SHOWN = 8, 40  # metafounders


def relationship_notes(model: ModelFile, summary: Facts) -> list[str]:
    spec, notes = model.spec.pedigree, []
    if "pedigree" in model.tables:
        notes.append(f"Relationships {'allow for' if spec.inbreeding else 'ignore'} inbreeding.")
    else:
        notes.append(f"The model has no {'pedigree' if model.genetic else 'genetic effect'}.")
    if spec.maternal_grandsire:
        notes.append("The pedigree has maternal grandsires in place of dams.")
    if model.metafounders:
        source = "estimated from the genotypes" if _estimated(model) else "given"
        notes.append(
            f"Unknown parents belong to metafounders, whose relationships are {source}. Inbreeding "
            "and the genetic variance refer to that base."
        )
    elif spec.groups or spec.group_by:
        ratio = spec.group_variance
        kind = "fixed" if ratio == "fixed" else f"random, with {ratio:g} times the genetic variance"
        notes.append(f"Unknown-parent groups are {kind}.")
    return notes + _genomic_notes(model, summary)


def _estimated(model: ModelFile) -> bool:
    return isinstance(model.spec.pedigree.group_relationships, str)


def _genomic_notes(model: ModelFile, summary: Facts) -> list[str]:
    if not (spec := model.spec.genotypes):
        return []
    centre = "the observed allele frequencies"
    if "frequencies" in model.paths:
        centre = "the allele frequencies of a table"
    elif spec.frequencies == 0.5 or (spec.frequencies is None and model.metafounders):
        centre = "allele frequencies of 0.5"
    other = "the pedigree's" if "pedigree" in model.tables else "those of unrelated animals"
    tuned = not model.metafounders if spec.tune is None else spec.tune
    tuning = f"tuned to {other}" if tuned else "not tuned"
    if found := summary.get("genotypes", {}).get("tuning"):
        tuning += f" as {fixed(found['a'], 3)} + {fixed(found['b'], 3)} G"
    weights = "by their effects in a first solve" if spec.nonlinear else "as a table gives"
    weighted = f" They are weighted {weights}." * (spec.weights is not None)
    return [
        f"The genomic relationships G are centred on {centre}, and are {tuning}.",
        f"The model gives the markers {100 * (1 - spec.polygenic):g}% of the genetic variance."
        + weighted,
    ]


def metafounder_table(model: ModelFile, summary: Facts) -> list[Block]:
    """The lower triangle of their relationships."""
    spec = model.spec.pedigree
    if found := summary.get("metafounders"):
        groups, matrix = found["groups"], found["relationships"]
    elif model.metafounders and not _estimated(model):
        groups, matrix = list(dict.fromkeys(spec.groups)), spec.group_relationships
    else:
        return []
    if len(groups) > _MOST_SHOWN:
        return [Text(f"The matrix of {len(groups):,} metafounders is too large to show.", "note")]
    names = [clipped(name, 30) for name in groups]

    def cell(i: int, j: int) -> Cell:
        value = matrix[i][j]
        style = ("positive" if value > 0 else "negative") + " strong" * (i == j)
        return Cell(fixed(value, 3), style, shade=min(abs(value), 1)) if j <= i else Cell()

    rows: list[list[str | Cell]] = [
        [name, *(cell(i, j) for j in range(len(names)))] for i, name in enumerate(names)
    ]
    note = "Estimated from the genotypes" if _estimated(model) else "As given"
    table = Table(
        "Relationships of the metafounders", ["", *names], rows, style="matrix", note=note
    )
    return [table if len(names) <= _MOST_UNFOLDED else Fold("Metafounders", [table])]
