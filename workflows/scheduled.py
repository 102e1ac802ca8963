"""Checks a data lake, evaluates it into a dated folder, and publishes unless too much has changed.

    python workflows/scheduled.py MODEL ROOT

ROOT/latest is the published evaluation. Exit status: 0 published; 4 held back; 2 or 3 as for
canonblup. For every Monday at 02:00:

    0 2 * * 1  /srv/venv/bin/python /srv/workflows/scheduled.py /lake/model.toml /srv/evaluations

A store compares each run with the one before it. So every run works on a copy of the published
evaluation's store: one that was held back never becomes the yardstick for the next.
"""

import argparse
import fcntl
import json
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

MIN_CORRELATION = 0.95
MAX_MEAN_SHIFT = 0.25  # genetic SD
MAX_LOSS = 0.001  # the share of animals, or of records, that may disappear
MAX_NEW = 0.5  # the share of the records that may be new, as after a batch was loaded twice
HELD_BACK = 4


def canonblup(*arguments: str | Path) -> None:
    if status := subprocess.call([sys.executable, "-m", "canonblup", *arguments]):
        sys.exit(status)


def evaluate(model: str, root: Path) -> Path:
    """Returns the dated folder. A run that crashed is resumed in ROOT/pending."""
    pending, copy, published = root / "pending", root / "copying", root / "latest" / "store"
    if (pending / "summary.json").exists():  # finished, so its store is no yardstick any more
        shutil.rmtree(pending / "store", ignore_errors=True)
        (pending / "summary.json").unlink()
    if published.exists() and not (pending / "store").exists():
        shutil.rmtree(copy, ignore_errors=True)
        pending.mkdir(exist_ok=True)
        shutil.copytree(published, copy).rename(pending / "store")
    canonblup("run", model, "--out", pending, "--store", pending / "store")
    return pending.rename(root / datetime.now(UTC).strftime("%Y-%m-%dT%H%M%S.%fZ"))


def objections(summary: dict[str, Any]) -> list[str]:
    if not (comparison := summary.get("comparison")):
        return ["there is no comparison with the published evaluation"]
    found = [] if comparison["traits"] else ["no breeding value can be compared"]
    lost = {"animals": comparison["animals_removed"], "records": -comparison["records_added"]}
    if comparison["records_removed"] is not None:  # after an upgrade, only the net is known
        lost["records"] = comparison["records_removed"] - comparison["records_corrected"]
        if (new := comparison["records_new"]) > MAX_NEW * summary["records"]:
            found.append(f"{new:,} records are new or corrected")
    found += [f"{n:,} {what} are gone" for what, n in lost.items() if n > MAX_LOSS * summary[what]]
    for trait, change in comparison["traits"].items():
        if (change["correlation"] or 0.0) < MIN_CORRELATION:
            found.append(f"{trait} has a correlation of {change['correlation'] or 0.0:.3f}")
        if abs(change["mean_shift_sd"] or 0.0) > MAX_MEAN_SHIFT:
            found.append(f"{trait} has shifted by {change['mean_shift_sd']:+.2f} genetic SD")
    return found


def publish(folder: Path) -> None:
    """One rename switches both the results and the yardstick."""
    root = folder.parent
    shutil.rmtree(root / "pending", ignore_errors=True)  # it began from the old yardstick
    (root / "next").unlink(missing_ok=True)
    (root / "next").symlink_to(folder.name)
    (root / "next").replace(root / "latest")
    print(f"Published {folder}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("root", type=Path, help="the folder of all evaluations")
    parser.add_argument("--accept", metavar="NAME", help="publish this dated folder after all")
    given = parser.parse_args()
    root: Path = given.root
    root.mkdir(parents=True, exist_ok=True)
    with (root / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # waits for an earlier run
        dated = [path.parent for path in root.glob("????-??-??T*Z/summary.json")]
        if given.accept:
            if (folder := root / Path(given.accept).name) not in dated:
                parser.error(f"{folder} is not a dated folder with a result")
            publish(folder)
            return 0

        canonblup("check", given.model)
        folder, latest = evaluate(given.model, root), root / "latest"
        summary = json.loads((folder / "summary.json").read_text())
        found = objections(summary) if latest.is_symlink() else []
        if found:
            print(f"Held back {folder}: {'; '.join(found)}.", file=sys.stderr)
            print(f"Mend the data, or publish it with --accept {folder.name}", file=sys.stderr)
        else:
            publish(folder)
        for old in dated:  # results stay; stores are large
            if old.resolve() != latest.resolve():
                shutil.rmtree(old / "store", ignore_errors=True)
        return HELD_BACK if found else 0


if __name__ == "__main__":
    sys.exit(main())
