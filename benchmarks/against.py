"""The working tree side by side with an earlier revision, on the same data and dependencies."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import tomli_w

from benchmarks.bench import Bench, alternating, median, table
from benchmarks.speed import HEADER, row

_CHECKOUT = Path(__file__).resolve().parents[1]


def earlier_revision(bench: Bench) -> Bench:
    earlier = replace(bench, installed=_install(bench))
    found = _output(
        sys.executable,
        "-c",
        "import canonblup; print(canonblup.__file__)",
        env=earlier.environment(),
    )
    if earlier.installed not in Path(found).parents:
        raise SystemExit(f"Python finds {found} before the revision in {earlier.installed}.")
    return earlier


def against(bench: Bench) -> None:
    sides, names = (earlier_revision(bench), bench), [f"`{bench.revision}`", "Working tree"]
    models = {
        "`dairy` 1,000,000": bench.workload("dairy", 1_000_000),
        "`testday` 100,000": bench.workload("testday", 100_000),
        "1,000,000 selfed plants, nearly all in the trunk": _selfed_lines(bench),
    }
    for name, model in models.items():
        actions = (partial(side.once, model) for side in sides)
        then, now = map(median, alternating(bench.repeats, *actions))
        table(f"{name}, by revision", HEADER, map(row, names, (then, now)))
        print(f"\nThe working tree takes {now.seconds / then.seconds:.2f} times as long.")

    rows = (
        [f"`{kind}` {n:,}", *(side.once(bench.workload(kind, n)).passes for side in sides)]
        for kind in ("dairy", "beef", "repeated")
        for n in (100_000, 1_000_000)
    )
    table("Passes, by revision", ["Workload", *names], rows)


def _selfed_lines(bench: Bench) -> Path:
    """Ten generations of lines, with four traits measured in trials of 25."""
    lines, random = bench.scaled(1_000_000) // 10, np.random.default_rng(1)
    plant, folder = np.arange(10 * lines), bench.folder / "selfed"
    spread = np.sqrt(0.5 ** np.arange(10))[:, None, None]
    values = np.cumsum(spread * random.normal(size=(10, lines, 4)), axis=0).reshape(-1, 4)
    values += random.normal(0, np.sqrt(2), values.shape)
    parent, traits = np.maximum(plant + 1 - lines, 0), ["y1", "y2", "y3", "y4"]
    columns = {"animal": plant + 1, "sire": parent, "dam": parent}
    columns |= {"trial": plant // lines * lines + random.integers(lines // 25, size=len(plant))}
    folder.mkdir(exist_ok=True)
    pl.DataFrame(columns | dict(zip(traits, values.T, strict=True))).write_parquet(
        folder / "all.parquet"
    )
    model = {"traits": traits, "fixed": {"trial": {}}}
    model |= {table: {"path": "all.parquet"} for table in ("pedigree", "records")}
    model |= {"genetic": {"covariance": (0.7 * np.eye(4) + 0.3).tolist()}}
    model |= {"residual": {"covariance": (2 * np.eye(4)).tolist()}}
    (folder / "model.toml").write_text(tomli_w.dumps(model))
    return folder / "model.toml"


def _install(bench: Bench) -> Path:
    """The folder that holds the revision's package, which is built on first use."""
    git = ("git", "-C", _CHECKOUT)
    commit = _output(*git, "rev-parse", "--verify", f"{bench.revision}^{{commit}}")
    target = bench.folder / f"revision-{commit[:12]}"
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=bench.folder) as scratch:
            archive, built = Path(scratch, "source.tar.gz"), Path(scratch, "built")
            _output(*git, "archive", "--prefix", "source/", "--output", archive, commit)
            _output(sys.executable, "-m", "pip", "install", "--no-deps", "--target", built, archive)
            built.rename(target)
    return target


def _output(*words: object, env: dict[str, str] | None = None) -> str:
    command = list(map(str, words))
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout.strip()
