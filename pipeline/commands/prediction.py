"""`predict`: breeding values of newly genotyped animals, from the markers' effects of a run."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from canonblup.commands.evaluation.run import Evaluation
from canonblup.io.csv_export import write_csv
from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.reader import Batch, find_batches
from canonblup.io.location import Location, PathLike
from canonblup.io.results import SUMMARY, publishing, refuse_foreign, result_names
from canonblup.io.sources.bases import Bases
from canonblup.io.sources.table import find_source
from canonblup.io.storage_errors import storage_errors
from canonblup.io.store.parquet import read_table
from canonblup.job.job import check_output, log
from canonblup.job.release import versions
from canonblup.solvers.genomic.products import Words
from canonblup.stages.prepare.samples import Samples, reaches
from canonblup.stages.scoring import Key, score

_TABLES = ("breeding_values", "problems")
_MARKERS = "markers.parquet"


@dataclass(frozen=True)
class Prediction:
    """The tables and the summary of `predict`."""

    breeding_values: pl.DataFrame
    problems: pl.DataFrame
    summary: dict[str, Any]


def predict(
    results: Evaluation | PathLike,
    genotypes: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    map: PathLike | None = None,
    csv: bool = False,
) -> Prediction:
    """Gives genotyped animals breeding values on the scale of `results`, without a solve.

    `results` is what `run` returned for a model with genotypes, or the folder where it published.
    `genotypes` is a file, a folder, a glob or a list of them, and `map` names the markers of
    BLUPF90's files. The tables are also published in `out`, if it is given.

    Raises `InputError` for bad input.
    """
    start, folder = time.perf_counter(), None if out is None else Location.of(out)
    source = results if isinstance(results, Evaluation) else Location.of(results)
    key, run = _key(source)
    if folder:
        _claim(folder, source, csv)
    warnings: list[str] = []
    scores = []
    for batch in _batches(genotypes, map, folder, warnings):
        log.info("Reading %s", batch.name)
        scores.append(score(batch, key))
        warnings += scores[-1].warnings
    samples = pl.concat(of.samples for of in scores)
    chosen = _select(samples, np.vstack([of.panel for of in scores]), key, warnings)
    kept = chosen.kept
    for warning in warnings:
        log.warning(warning)

    means, weights = run["genotypes"]["means"], run.get("index_weights")
    values = np.vstack([of.sums for of in scores])[kept] + list(means.values())
    columns = {"animal": samples["animal"].filter(kept), **dict(zip(means, values.T, strict=True))}
    if weights:
        columns["index"] = values @ [weights.get(name, 0.0) for name in means]
    table = pl.DataFrame(columns | {"call_rate": samples["call_rate"].filter(kept)})
    listing = pl.concat([*(of.problems for of in scores), *chosen.problems])
    summary = {
        "results": str(source) if isinstance(source, Location) else None,
        "animals": table.height,
        "samples": samples.height,
        **chosen.counts,
        "markers_used": len(key.effects),
        "min_call_rate": key.min_call_rate,
        "problems": listing.height,
        "seconds": {"predict": round(time.perf_counter() - start, 4)},
        "warnings": warnings,
        "versions": dict(versions()),
    }
    if folder:
        summary = _publish(folder, [table, listing], summary, csv)
    return Prediction(table, listing, summary)


def _key(source: Evaluation | Location) -> tuple[Key, dict[str, Any]]:
    """Also returns the run's summary."""
    if isinstance(source, Evaluation):
        name, markers, summary = "the evaluation", source.markers, source.summary
    else:
        name, (markers, summary) = str(source), _read_results(source)
    if markers is None:
        raise InputError(
            f"{name} has no effects of markers. Give the results of 'run' for a model with "
            "[genotypes]."
        )
    facts, used = summary["genotypes"], markers.filter("used")
    effects = np.column_stack([used.get_column(column) for column in facts["means"]])
    known = markers.rename({"allele": "counted", "other_allele": "other"}).select(
        "marker", "chromosome", "position", "counted", "other", "frequency", "used"
    )

    def genotyped() -> pl.Series:
        if isinstance(source, Evaluation):
            return source.breeding_values.filter("genotyped")["animal"]
        with storage_errors(source):
            table = read_table(source / "breeding_values.parquet", ["animal", "genotyped"])
        return pl.DataFrame(table).filter("genotyped")["animal"]

    return Key(name, known, effects, facts["min_call_rate"], genotyped), summary


def _read_results(folder: Location) -> tuple[pl.DataFrame | None, dict[str, Any]]:
    remedy = "Give the folder that 'canonblup run' wrote as its --out."
    with storage_errors(folder):
        if not (folder / SUMMARY).exists():
            raise InputError(f"{folder}: there is no {SUMMARY}, and so no whole result. {remedy}")
        content = (folder / SUMMARY).read_bytes()
        try:
            summary = json.loads(content)
            has_markers = _MARKERS in summary["files"]
            markers = pl.DataFrame(read_table(folder / _MARKERS)) if has_markers else None
        except (ValueError, KeyError, TypeError, FileNotFoundError):
            raise InputError(
                f"{folder}: {SUMMARY} or {_MARKERS} is not as canonblup wrote it. {remedy}"
            ) from None
        # A run removes the summary before it replaces any table.
        if not (folder / SUMMARY).exists() or (folder / SUMMARY).read_bytes() != content:
            raise InputError(f"{folder}: a run is replacing these results. Try again.")
    return markers, summary


def _file_names(csv: bool) -> list[str]:
    return [f"{table}.{ending}" for table in _TABLES for ending in ("parquet", "csv")[: 1 + csv]]


def _claim(out: Location, source: Evaluation | Location, csv: bool) -> None:
    with storage_errors(out):
        check_output(out)
        if out == source or result_names(out) - {*_file_names(True), SUMMARY}:
            what = "the results to predict from" if out == source else "another command's results"
            raise InputError(
                f"{out} holds {what}, which the prediction would replace. Give another --out."
            )
        refuse_foreign(out, _file_names(csv))


def _batches(
    path: PathLike | Sequence[PathLike],
    marker_map: PathLike | None,
    out: Location | None,
    warnings: list[str],
) -> list[Batch]:
    named = None if marker_map is None else Location.of(marker_map)
    with storage_errors():
        source = find_source(path, Bases(Location.of(".")), "the genotypes")
        ours = {out / name for name in result_names(out)} if out else set()
        batches = find_batches([p for p in source.partitions if p.location not in ours], named)
    warnings += source.warnings
    if named and not any(named in batch.companions for batch in batches):
        warnings.append("--map is not used, since none of the genotypes is in BLUPF90's format.")
    return batches


def _select(table: pl.DataFrame, panel: Words, key: Key, warnings: list[str]) -> Samples:
    rates, names = table["call_rate"].to_numpy(), table["animal"]
    samples = Samples(table, names.rank("dense").to_numpy(), names.gather, warnings.append)
    firsts = samples.firsts(rates)
    samples.kept[:] = firsts == np.arange(len(firsts))
    passing = reaches(rates, key.min_call_rate)
    samples.settle_repeats(firsts, panel if len(key.compared) else None, passing)
    files = listed(table["file"].unique(maintain_order=True).to_list(), 3)
    if not samples.kept.any():
        raise InputError(f"{files}: no sample is left. {warnings[-1]}")
    samples.drop_poor(rates, key.min_call_rate)
    if not samples.kept.any():
        raise InputError(
            f"{files}: no sample has the call rate of {key.min_call_rate:g} that {key.name} asks "
            f"for; the highest is {rates.max():.3f}. Impute the missing calls."
        )
    samples.note_filled(rates)
    return samples


def _publish(
    out: Location, tables: list[pl.DataFrame], summary: dict[str, Any], csv: bool
) -> dict[str, Any]:
    with storage_errors(out), publishing(out) as publication:
        for name, table in zip(_TABLES, tables, strict=True):
            parquet = publication.stage(f"{name}.parquet")
            with parquet.open("wb") as file:
                table.write_parquet(file)
            if csv:
                write_csv(parquet, publication.stage(f"{name}.csv"))
        return publication.finish(summary)
