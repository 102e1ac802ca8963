"""Evaluates a simulated lake, adds a year of records, and shows what the rerun does.

    python workflows/rerun.py

The call is the same every time. The store works out what is left to do.
"""

import argparse
import tempfile
from pathlib import Path

import canonblup


def evaluate(title: str, model: str, out: Path, chunk_rows: int) -> None:
    summary = canonblup.run(model, out=out, chunk_rows=chunk_rows).summary
    print(f"{title}: {'; '.join(summary['reasons']) or 'nothing to do'}")
    print("  {written} chunks written, {reused} reused".format(**summary["chunks"]))
    print(f"  {summary['passes']} passes, starting from: {summary['start']}")
    comparison = summary.get("comparison")
    if comparison and comparison["movers"]:
        print("  {records_new:,} records added, {records_removed:,} removed".format(**comparison))
        print("  {animals_added:+,} animals".format(**comparison))
        for trait, change in comparison["traits"].items():
            correlation, shift = change["correlation"], change["mean_shift_sd"]
            print(f"  {trait}: correlation {correlation:.4f}, mean shift {shift:+.3f} genetic SD")
        for mover in comparison["movers"][:3]:
            print("  {animal} moved by {change_sd:+.2f} genetic SD in {trait}".format(**mover))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--animals", type=int, default=20_000)
    animals = parser.parse_args().animals
    with tempfile.TemporaryDirectory() as scratch:
        lake, out = Path(scratch, "lake"), Path(scratch, "results")
        model = canonblup.simulate(animals=animals, out=lake)
        chunk_rows = animals // 8  # several chunks, as a large population has by default
        last_year = max((lake / "records").iterdir())
        withheld = last_year.rename(Path(scratch, "withheld"))
        evaluate("First run", model, out, chunk_rows)
        withheld.rename(last_year)
        evaluate("After the update", model, out, chunk_rows)
        evaluate("Once more", model, out, chunk_rows)


if __name__ == "__main__":
    main()
