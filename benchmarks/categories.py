"""Categorical traits, against the same model with linear ones."""

from functools import partial
from statistics import median as middle

from benchmarks.bench import Bench, alternating, error, median, table, variant
from benchmarks.speed import HEADER, row


def categories(bench: Bench) -> None:
    rows, ratios = [], []
    for animals in (200_000, 1_000_000):
        name, model = f"`calving` {animals:,}", bench.workload("calving", animals)
        linear = variant(model, "linear", lambda content: content.pop("trait"))
        exact = bench.exact(model)
        plain, scored = alternating(
            bench.repeats, partial(bench.once, linear), partial(bench.once, model)
        )
        rows += [row(f"{name}, linear", median(plain)), row(f"{name}, categories", median(scored))]
        pairs = list(zip(scored, plain, strict=True))
        shares = [
            middle(getattr(ours, measure) / getattr(base, measure) for ours, base in pairs)
            for measure in ("passes", "seconds", "gigabytes")
        ]
        worst = error(scored[-1], exact)  # the last run's results are still in their folder
        ratios.append([name, *(f"{share:.2f}" for share in shares), f"{worst:.0e}"])
    table("Calving ease, stillbirth and birth weight", HEADER, rows)
    header = ["Workload", "Passes", "Time", "Memory", "Error"]
    table("Categories, as multiples of the linear model", header, ratios)
