"""Models with many traits or coefficients."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median as middle

import numpy as np

from benchmarks import baseline, testday
from benchmarks.against import earlier_revision
from benchmarks.bench import Bench, Run, alternating, apart, best_of, error, median, table
from benchmarks.speed import HEADER, row


def _compiled(bench: Bench, kind: str, animals: int, **options: int) -> Path:
    """The workload, after a smaller run has compiled the kernels for its shape."""
    small = bench.workload(kind, 30_000 if kind == "lactations" else 50_000, **options)
    bench.once(small, "--tolerance", 0.5)
    return bench.workload(kind, animals, **options)


def _bandwidth() -> float:
    """Bytes a second, read and written, while two threads each copy an array."""
    pairs = [(np.ones(50_000_000), np.ones(50_000_000)) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        seconds = best_of(5, lambda: list(pool.map(lambda pair: np.copyto(*pair), pairs)))
    return 4 * pairs[0][0].nbytes / seconds


def _row(name: str, run: Run, bandwidth: float) -> list[object]:
    """With a round's time as the number of vectors that memory could deliver in it."""
    engine = run.summary["engine"]
    seconds = engine["driver_seconds"] / engine["rounds"] / 2
    return [*row(name, run), f"{seconds * bandwidth / (8 * run.summary['equations']):.0f}"]


def wide(bench: Bench) -> None:
    models = {
        "`conformation` 500,000, 4 traits": bench.workload("conformation", 500_000, traits=4),
        "`conformation` 500,000, 32 traits": bench.workload("conformation", 500_000, traits=32),
        "`dairy` 500,000, 30 traits": bench.workload("dairy", 500_000, traits=30),
    }
    runs = alternating(bench.repeats, *(partial(bench.once, model) for model in models.values()))
    bandwidth = apart(_bandwidth)
    rows = [_row(name, median(of), bandwidth) for name, of in zip(models, runs, strict=True)]
    table("Many traits", [*HEADER, "A round, in vectors"], rows)
    solves = middle(many.solve / few.solve for few, many, _ in zip(*runs, strict=True))
    gaps = middle(gappy.seconds / many.seconds for _, many, gappy in zip(*runs, strict=True))
    print(f"\nEight times the traits take {solves:.1f} times as long to solve.")
    print(f"Random gaps take {gaps:.1f} times as long. Memory moves {bandwidth / 1e9:.0f} GB/s.")


def lactations(bench: Bench) -> None:
    sides = {f"`{bench.revision}`": earlier_revision(bench), "Working tree": bench}
    runs = [side.once(_compiled(side, "lactations", 100_000)) for side in sides.values()]
    rows = map(partial(_row, bandwidth=apart(_bandwidth)), sides, runs)
    table("`lactations` 100,000", [*HEADER, "A round, in vectors"], rows)
    print(f"\nThe working tree takes {runs[1].seconds / runs[0].seconds:.2f} times as long.")


def wide_baseline(bench: Bench) -> None:
    cases = [
        ("conformation", 50_000, {"traits": 32}, baseline.solve),
        ("lactations", 30_000, {}, testday.solve),
    ]
    rows = []
    for kind, animals, options, solve in cases:
        model = bench.workload(kind, animals, **options)
        exact, run = bench.exact(model), bench.once(model)
        rounds, seconds, gigabytes = apart(solve, model, exact, 1e-3)
        rows.append([*row(f"`{kind}` {animals:,}", run), f"{error(run, exact):.0e}"])
        rows.append(
            ["SciPy, iterations only", f"{seconds:.1f}", f"{gigabytes:.2f}", rounds, "", ""]
        )
    table("Many traits against the baseline", [*HEADER, "Error"], rows)


def wide_national(bench: Bench) -> None:
    cases = [
        ("conformation", 5_000_000, {"traits": 32}, "6GB"),
        ("lactations", 1_000_000, {}, "8GB"),
    ]
    rows = (
        row(
            f"`{kind}` {animals:,}, `--memory {memory}`",
            bench.once(_compiled(bench, kind, animals, **options), "--memory", memory),
        )
        for kind, animals, options, memory in cases
    )
    table("Many traits within a budget", HEADER, rows)
