"""`predict`: breeding values of newly genotyped animals, from the markers' effects of a run."""

import time
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from canonblup.commands.evaluation.run import Evaluation
from canonblup.io.csv_export import write_csv
from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.reader import Batch, find_batches
from canonblup.io.location import Location, PathLike
from canonblup.io.results import SUMMARY, publishing, refuse_foreign, result_names
from canonblup.io.sources.bases import Bases
from canonblup.io.sources.partition import Partition
from canonblup.io.sources.table import find_source
from canonblup.io.storage_errors import storage_errors
from canonblup.job.job import check_output, log
from canonblup.job.options import Options
from canonblup.job.release import versions
from canonblup.solvers.kernels.compiled import Ints
from canonblup.solvers.kernels.threads import Threads
from canonblup.stages.ingest.sample_ids import SampleIds
from canonblup.stages.predict.families import find_families
from canonblup.stages.predict.parentage import check_samples, compared_markers
from canonblup.stages.predict.results import Results
from canonblup.stages.predict.scoring import Scores, Spool, score
from canonblup.stages.predict.values import value_table
from canonblup.stages.prepare.imputer import accuracy_warnings, chip_facts
from canonblup.stages.prepare.samples import Samples, reaches

_TABLES = ("breeding_values", "problems")


@dataclass(frozen=True)
class Prediction:
    """The tables and the summary of `predict`."""

    breeding_values: pl.DataFrame
    problems: pl.DataFrame
    summary: dict[str, Any]


def predict(
    results: Evaluation | PathLike,
    genotypes: Any,
    out: PathLike | None = None,
    *,
    pedigree: Any = None,
    samples: Any = None,
    map: PathLike | None = None,
    csv: bool = False,
) -> Prediction:
    """Gives genotyped animals breeding values on the scale of `results`, without a solve.

    `results` is what `run` returned for a model with genotypes, or the folder where it published.
    `genotypes` is a file, a folder, a glob, a data frame or a list of them. `pedigree` has the
    parents of animals that the run lacks, and `samples` the animals of a laboratory's IDs; both are
    paths or data frames. `map` names the markers of files that do not. The tables are also
    published in `out`, if it is given.

    Raises `InputError` for bad input.
    """
    start, folder = time.perf_counter(), None if out is None else Location.of(out)
    source = results if isinstance(results, Evaluation) else Location.of(results)
    run, warnings = _results(source), list[str]()
    if folder:
        _claim(folder, source, csv)
    parents = _partitions(pedigree, "--pedigree", folder, warnings)
    ids, compared = _sample_ids(run, samples, warnings), compared_markers(run)
    batches = _batches(genotypes, map, folder, warnings)
    with Threads(Options().threads) as threads, threadpool_limits(1), TemporaryFile() as file:
        scores = score(batches, run, compared, Spool(file), threads)
        warnings += scores.warnings
        chosen = _select(scores, _animals(scores, ids, warnings), run, warnings)
        chips = chip_facts(scores.chips[0], chosen.kept, scores.chips[1]) if scores.chips else []
    warnings += accuracy_warnings(chips)

    passed, families = chosen.kept.copy(), None
    if facts := run.facts:
        families = find_families(run, facts, chosen.names(np.flatnonzero(passed)), parents)
        warnings += families.warnings
        if facts["pedigree"] is not None:
            _note_orphans(chosen, np.flatnonzero(passed)[~families.known])
        check_samples(run, chosen, scores.panel, compared, families.parents)
    elif parents:
        warnings.append(
            f"--pedigree is not used, since an earlier release wrote {run.name}. Run it again."
        )
    table = value_table(run, scores, chosen, passed, families, chips).filter(chosen.kept[passed])
    run.require_unchanged()
    for warning in warnings:
        log.warning(warning)

    listing = pl.concat([*scores.problems, *chosen.problems])
    summary = {
        "results": str(source) if isinstance(source, Location) else None,
        "animals": table.height,
        "samples": scores.samples.height,
        **chosen.counts,
        **({"chips": chips} if chips else {}),
        "markers_used": int(run.markers["used"].sum()),
        "min_call_rate": run.summary["genotypes"]["min_call_rate"],
        "problems": listing.height,
        "seconds": {"predict": round(time.perf_counter() - start, 4)},
        "warnings": warnings,
        "versions": dict(versions()),
    }
    if folder:
        summary = _publish(folder, [table, listing], summary, csv)
    return Prediction(table, listing, summary)


def _results(source: Evaluation | Location) -> Results:
    if isinstance(source, Evaluation):
        tables = {"breeding_values": source.breeding_values, **source._for_prediction}
        markers = {} if source.markers is None else {"markers": source.markers}
        results = Results("the evaluation", source.summary, tables | markers)
    else:
        results = Results.in_folder(source)
    if "markers" not in results.tables:
        raise InputError(
            f"{results.name} has no effects of markers. Give the results of 'run' for a model with "
            "[genotypes]."
        )
    return results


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


def _partitions(
    path: Any, place: str, out: Location | None, warnings: list[str]
) -> list[Partition]:
    if path is None:
        return []
    with storage_errors():
        source = find_source(path, Bases(Location.of(".")), place)
        ours = {out / name for name in result_names(out)} if out else set()
    warnings += source.warnings
    return [partition for partition in source.partitions if partition.location not in ours]


def _batches(
    path: Any, marker_map: PathLike | None, out: Location | None, warnings: list[str]
) -> list[Batch]:
    named = None if marker_map is None else Location.of(marker_map)
    if not (partitions := _partitions(path, "the genotypes", out, warnings)):
        raise InputError("the genotypes: there is no file to read. Correct the path.")
    with storage_errors():
        batches = find_batches(partitions, named)
    if named and not any(named in batch.companions for batch in batches):
        warnings.append("--map is not used, since all the genotypes name their markers.")
    return batches


def _sample_ids(run: Results, given: Any, warnings: list[str]) -> SampleIds | None:
    """Without a table of its own, the run's is read as it is now."""
    if given is not None:
        return SampleIds.read(_partitions(given, "--samples", None, warnings))
    if not (run.facts and run.facts["samples"]):
        return None
    try:
        partitions = _partitions(run.facts["samples"], "the run's table of samples", None, warnings)
    except InputError:
        warnings.append(
            f"The run's table of samples, {listed(run.facts['samples'])}, cannot be read, so the "
            "samples' own IDs are used. Name the table with --samples."
        )
        return None
    return SampleIds.read(partitions)


def _animals(scores: Scores, ids: SampleIds | None, warnings: list[str]) -> pl.Series:
    if not ids:
        return scores.samples["label"]
    animals, remarks = ids.animals(scores.samples)
    warnings += ids.warnings + remarks
    return animals


def _select(scores: Scores, animals: pl.Series, run: Results, warnings: list[str]) -> Samples:
    rates, least = scores.call_rates, run.summary["genotypes"]["min_call_rate"]
    rates = np.where(
        reaches(rates, least) & ~reaches(scores.complete, least), scores.complete, rates
    )
    samples = Samples(
        scores.samples, animals.rank("dense").to_numpy(), animals.gather, warnings.append
    )
    passing, calls = reaches(rates, least), rates
    if scores.chips:
        chips = scores.chips[0]
        calls = rates * chips.typed.mean(axis=1)[chips.of_sample] + passing
    firsts = samples.firsts(calls)
    samples.kept[:] = firsts == np.arange(len(firsts))
    samples.settle_repeats(firsts, scores.panel if scores.panel.size else None, passing)
    files = listed(scores.samples["file"].unique(maintain_order=True).to_list(), 3)
    if not samples.kept.any():
        raise InputError(f"{files}: no sample is left. {warnings[-1]}")
    samples.drop_poor(rates, least)
    if not samples.kept.any():
        raise InputError(
            f"{files}: no sample has the call rate of {least:g} that {run.name} asks for; the "
            f"highest is {rates.max():.3f}. Impute the missing calls, or genotype them again."
        )
    samples.note_filled(scores.complete)
    return samples


def _note_orphans(samples: Samples, unknown: Ints) -> None:
    samples.note(
        "without_pedigree",
        unknown,
        "animal is in no pedigree: it gets the mean polygenic part of the run's genotyped animals",
        "are of animals that no pedigree has. Their parentage is not checked, and their values "
        "lack their parents' polygenic part. Give their parents with --pedigree",
    )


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
