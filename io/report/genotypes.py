"""The sections on genotypes: their quality, what they say of kinship, and the markers' effects."""

from itertools import groupby

from canonblup.io.model.file import ModelFile
from canonblup.io.report.charts import bar, bar_chart, scatter_chart, spike_chart
from canonblup.io.report.page import Block, Cell, Chart, Facts, Grid, Section, Table, Text
from canonblup.io.report.wording import counted, fixed, percent


def genotype_section(model: ModelFile, summary: Facts, details: Facts) -> Section:
    if not (spec := model.spec.genotypes):
        return Section("Genotypes", [])
    facts, drawn = summary["genotypes"], details["genotypes"]
    text = (
        f"The model uses {counted(facts['animals'], 'genotyped animal')} and "
        f"{counted(facts['markers_used'], 'marker')}. A call is a genotype at one marker."
    )
    if facts.get("markers_compared") == 0:
        text += " Too few markers vary to search for conflicts and duplicates."
    elif (correlation := facts["correlation"]) is not None:
        text += f" Genomic relationships correlate at least {correlation:.2f} with the pedigree's."
    elif "pedigree" in model.tables:
        text += " Too few of them are relatives to check each batch against the pedigree."
    calls = f"Left out below {spec.min_call_rate:g}"
    rare = f"Left out below {spec.min_frequency:g}"
    charts = [
        _histogram("Markers by call rate", calls, "Call rate", drawn["marker_call_rates"]),
        _histogram("Samples by call rate", calls, "Call rate", drawn["sample_call_rates"]),
        _histogram("Markers by rarer allele", rare, "Frequency", drawn["rarer_frequencies"]),
    ]
    blocks: list[Block] = [Text(text, "note"), _counts(facts, spec.drop_conflicts), Grid(charts)]
    blocks += _chips(facts["chips"]) if "chips" in facts else []
    if "pedigree" in model.tables:
        blocks += _relationships(drawn["relationships"], tuned=bool(facts["tuning"]))
    return Section("Genotypes", blocks)


def _counts(facts: Facts, drop_conflicts: bool) -> Grid:
    def table(what: str, total: int, counts: dict[str, int]) -> Table:
        rows: list[list[str | Cell]] = [
            [name, f"{n:,}", percent(n / total), bar(n / total)]
            for name, n in ({"Read": total} | counts).items()
        ]
        return Table(what, ["", "Number", "Share", ""], rows)

    samples = {
        "Used": facts["animals"],
        "Left out: genotyped twice": facts["repeated"],
        "Left out: one ID for two animals": facts["mixed_up"],
        "Left out: low call rate": facts["low_call_rate"],
        f"Conflicts with a relative, {'left out' if drop_conflicts else 'used'}": facts[
            "conflicts"
        ],
        "Likely duplicates, used": facts["duplicates"],
        "Much filled with means, used": facts["filled"],
    }
    markers = {"Used": facts["markers_used"]}
    markers |= {f"Left out: {reason}": n for reason, n in facts["markers_left_out"].items()}
    tables = (
        table("Samples", facts["samples"], samples),
        table("Markers", facts["markers"], markers),
    )
    return Grid(tables, "tables")


def _chips(chips: list[Facts]) -> list[Block]:
    rows: list[list[str | Cell]] = [
        [
            of["chip"],
            f"{of['samples']:,}",
            f"{of['imputed']:,}",
            fixed(of["accuracy"], 3) if of["imputed"] else "",
            percent(of["concordance"]) if of["imputed"] else "",
        ]
        for of in chips
    ]
    note = (
        "Measured on densely typed animals whose calls were hidden. The accuracy is the "
        "correlation of the imputed with the true calls, both less their marker's mean"
    )
    header = ["Chip, by its markers", "Samples", "Markers imputed", "Accuracy", "Calls right"]
    return [Table("Imputation", header, rows, note=note)]


def _histogram(title: str, note: str, x_label: str, found: Facts) -> Chart:
    least, counts = found["least"], found["counts"]
    width = (found["most"] - least) / len(counts)
    centres = [least + (k + 0.5) * width for k in range(len(counts))]
    return bar_chart(title, note, x_label, centres, counts, width, style="third")


def _relationships(found: Facts, tuned: bool) -> list[Block]:
    def chart(title: str, pedigree: list[float], genomic: list[float]) -> Chart:
        means = (fixed(sum(values) / len(values), 3) for values in (pedigree, genomic))
        note = "Mean {} by the pedigree, and {} by the markers".format(*means)
        return scatter_chart(title, note, "Pedigree (across) and genomic (up)", pedigree, genomic)

    text = (
        f"Genomic relationships{', as tuned,' * tuned} against those of the pedigree, among "
        f"{counted(found['animals'], 'animal')}; close pairs are favoured. The dashed line is that "
        "of equality. A point far below the others suggests a wrong parent or a swapped sample, "
        "and one far above them a relationship that the pedigree lacks."
    )
    kinds = {"Between two animals": found["between"], "Of an animal with itself": found["own"]}
    charts = [chart(title, **points) for title, points in kinds.items() if points["genomic"]]
    return [Text(text, "note"), Grid(charts)]


def marker_section(details: Facts) -> Section:
    if not (found := details.get("genotypes", {}).get("effects")):
        return Section("Marker effects", [])
    runs = [(name or "", len(list(run))) for name, run in groupby(found["chromosomes"])]
    x_label = "Chromosome" if any(name for name, _ in runs) else "Markers, in the files' order"
    size = found["markers_in_window"]
    text = "The effect of one more copy of the counted allele, in the trait's units. "
    text += f"Each spike is the effect furthest from 0 among up to {size:,} neighbours. " * (
        size > 1
    )
    text += (
        "Linked markers share a gene's effect, and all are shrunk towards 0, so this is no test "
    )
    text += "of significance. markers.parquet has every marker."
    charts = [spike_chart(name, x_label, runs, ys) for name, ys in found["largest"].items()]
    return Section("Marker effects", [Text(text, "note"), *charts])
