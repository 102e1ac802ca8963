"""Running a recipe, and reading what it wrote."""

import json
import subprocess
import sys
from pathlib import Path

import polars as pl

WORKFLOWS = Path(__file__).resolve().parents[2] / "workflows"


def command(name, *arguments):
    return [sys.executable, WORKFLOWS / f"{name}.py", *map(str, arguments)]


def recipe(name, *arguments, status=0, **options):
    done = subprocess.run(
        command(name, *arguments), capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def values(folder):
    return pl.read_parquet(folder / "breeding_values.parquet")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def spoil(model):
    """One year's records arrive in other units. Returns the file and its sound content."""
    file = sorted((model.parent / "records").iterdir())[6]
    sound = pl.read_parquet(file)
    sound.with_columns(pl.col("trait1") * 10).write_parquet(file)
    return file, sound
