"""The page of `reml`."""

from collections import defaultdict
from statistics import NormalDist

from canonblup.io.model.components import components
from canonblup.io.model.file import ModelFile
from canonblup.io.report.charts import bar, gallery, line_chart
from canonblup.io.report.curves import curve_section
from canonblup.io.report.effects import effect_section
from canonblup.io.report.genotypes import genotype_section
from canonblup.io.report.inputs import full_page, opening_figures
from canonblup.io.report.model import model_section
from canonblup.io.report.page import Cell, Facts, Grid, Page, Section, Table, Text, Tiles
from canonblup.io.report.variances import correlation_table, laid_out, variance_notes, with_error
from canonblup.io.report.wording import BLANK, fixed

_METHODS = {"ai": "AI-REML", "tridiagonal": "Tridiagonal", "monte-carlo": "Monte Carlo"}
_INTERVAL_DROP = NormalDist().inv_cdf(0.975) ** 2 / 2
_DEEPEST_DROP = 20  # a profile is drawn this far below its top
_LAST_ITERATIONS = 6


def estimation_page(model: ModelFile, summary: Facts, details: Facts) -> Page:
    figures = [
        *opening_figures(model, summary),
        ("Method", _METHODS[summary["method"]]),
        ("Simulated samples", f"{summary['samples']:,}")
        if "samples" in summary
        else ("Log-likelihood", fixed(summary["log_likelihood"])),
        ("Search", "Converged" if summary["converged"] else "Not converged"),
    ]
    sections = [
        _heritabilities(model, summary),
        curve_section(model, details),
        _correlations(summary),
        _covariances(summary),
        effect_section(details),
        _profiles(summary),
        genotype_section(model, summary, details),
        _sampling(summary) if "samples" in summary else _convergence(summary),
        model_section(model, summary, details),
    ]
    return full_page("Variance components", model, summary, details, [Tiles(figures)], sections)


def _shares(model: ModelFile, summary: Facts) -> list[tuple[str, Facts]]:
    """The title of each effect but an animal's own, and its shares by trait."""
    shares = {name: part["share"] for name, part in summary["components"].items()}
    found = [("Sire", shares["genetic"])] if model.spec.genetic.sire_model else []
    if names := [model.traits[j] for j in model.maternal]:
        found.append(("Maternal", {name: shares["genetic"][f"{name}_maternal"] for name in names}))
    found += [(effect.name, shares[effect.name]) for effect in model.random]
    residuals = [shares[part.name] for part in components(model) if part.kind == "residual"]
    together = {t: {"estimate": sum(of[t]["estimate"] for of in residuals)} for t in model.traits}
    return [*found, ("Residual", together if len(residuals) > 1 else residuals[0])]


def _heritabilities(model: ModelFile, summary: Facts) -> Section:
    def cell(found: Facts | None, decimals: int | None = 3) -> Cell:
        if found is None:
            return Cell(BLANK)
        return with_error(found["estimate"], found.get("standard_error"), decimals)

    def heritability(trait: str) -> list[Cell]:
        found = summary["heritability"].get(trait)
        return [cell(found)._replace(style="strong"), bar(found["estimate"])] if found else []

    others = _shares(model, summary)
    rows: list[list[str | Cell]] = [
        [
            trait,
            *heritability(trait),
            *(cell(share.get(trait)) for _, share in others),
            cell(summary["phenotypic_variance"][trait], None),
        ]
        for trait in model.traits
    ]
    head = ["Trait", *["Heritability", ""] * bool(model.genetic)]
    head += [*(name for name, _ in others), "Phenotypic variance"]
    text = "Each variance as a share of the phenotypic variance, with its standard error."
    if weight := summary.get("mean_weight"):
        text += f" It is that of a record of weight 1; the mean weight is {weight:.3g}."
    if at_mean := summary.get("heritability_at_mean_weight"):
        head.append("Heritability at the mean weight")
        rows = [[*row, cell(at_mean[t])] for row, t in zip(rows, model.traits, strict=True)]
    note = Text(" ".join([text, *variance_notes(model)]), "note")
    return Section("Heritabilities" if model.genetic else "Shares", [note, Table("", head, rows)])


def _correlations(summary: Facts) -> Section:
    tables = [
        correlation_table(name, of["labels"], of["correlation"], of["correlation_standard_error"])
        for name, of in summary["components"].items()
        if len(of["labels"]) > 1
    ]
    return Section("Correlations", laid_out(tables))


def _covariances(summary: Facts) -> Section:
    tables = []
    for name, part in summary["components"].items():
        labels, values, errors = (part[key] for key in ("labels", "covariance", "standard_error"))
        rows: list[list[str | Cell]] = []
        for i, label in enumerate(labels):
            *before, own = (
                cell._replace(below="held") if part["held"][i][j] else cell
                for j in range(i + 1)
                for cell in [with_error(values[i][j], errors[i][j])]
            )
            rows.append(
                [label, *before, own._replace(style="strong"), *[""] * len(labels[i + 1 :])]
            )
        note = "On the boundary; see the warnings" if part["boundary"] else ""
        tables.append(Table(f"Covariances: {name}", ["", *labels], rows, style="matrix", note=note))
    text = "In the traits' own units. model.toml holds these estimates in full, ready for a run."
    return Section("Covariances", [Text(text, "note"), *laid_out(tables)])


def _profiles(summary: Facts) -> Section:
    if not (profile := summary.get("profile")):
        return Section("Likelihood", [])
    curves = defaultdict(list)
    columns = (profile[key] for key in ("trait", "heritability", "log_likelihood"))
    for trait, heritability, height in zip(*columns, strict=True):
        if height is not None:
            curves[trait].append((heritability, height))
    charts = []
    for trait, curve in curves.items():
        top = max(height for _, height in curve)
        near = sorted((h, height - top) for h, height in curve if height > top - _DEEPEST_DROP)
        limits = summary["heritability_interval"].get(trait)
        note = f"95% interval {fixed(limits[0], 3)} to {fixed(limits[1], 3)}" if limits else ""
        xs, ys = zip(*near, strict=True)
        charts += line_chart(trait, note, "Heritability", xs, ys, level=-_INTERVAL_DROP)
    text = (
        "The profile log-likelihood, relative to its top. "
        "Heritabilities above the dashed line form the interval."
    )
    return Section("Likelihood", [Text(text, "note"), *gallery(charts, "Traits")])


def _sampling(summary: Facts) -> Section:
    """In place of `_convergence`, since Monte Carlo gives no likelihood."""
    gains = [gain if gain > 0 else None for gain in summary["expected_gains"]]
    note, rounds = (
        "The rise of the log-likelihood that each step promised",
        range(1, len(gains) + 1),
    )
    charts = line_chart(
        "Still to gain", note, "Round", rounds, gains, style="third", logarithmic=True
    )
    shares = [
        sampling / standard
        for part in summary["components"].values()
        for rows in zip(part["sampling_error"], part["standard_error"], strict=True)
        for sampling, standard in zip(*rows, strict=True)
        if sampling and standard
    ]
    text = (
        f"With {summary['samples']} simulated samples and the seed {summary['seed']}, the largest "
        f"SD due to sampling is {fixed(max(shares, default=0.0))} of its estimate's standard error."
    )
    return Section("Convergence", [Text(text, "note"), *gallery(charts)])


def _convergence(summary: Facts) -> Section:
    heights = [step["log_likelihood"] for step in summary["history"]]
    if None in heights:
        text = f"The estimates settled in {len(heights) - 1} iteration(s) on the liability's scale."
        return Section("Convergence", [Text(text, "note")])
    gaps = [heights[-1] - height if height < heights[-1] else None for height in heights]
    note = "The final log-likelihood minus that of each earlier iteration"
    charts = line_chart(
        "Still to gain", note, "Iteration", range(len(gaps)), gaps, style="third", logarithmic=True
    )
    rows = [
        [str(k), step["step"], fixed(step["log_likelihood"], 6)]
        for k, step in enumerate(summary["history"])
    ]
    last = f"The last {_LAST_ITERATIONS}" if len(rows) > _LAST_ITERATIONS else ""
    head = ["Iteration", "Step", "Log-likelihood"]
    table = Table("Iterations", head, rows[-_LAST_ITERATIONS:], words=2, note=last)
    return Section("Convergence", [Grid([*charts, table], "tables")])
