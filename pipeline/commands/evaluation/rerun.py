"""Works out how a run differs from the last one in its store, and says so."""

from dataclasses import replace
from typing import Any

from canonblup.io.errors import listed
from canonblup.io.location import digest
from canonblup.io.model.file import ModelFile
from canonblup.io.results import PREVIOUS
from canonblup.io.store.manifest import Entry, File
from canonblup.io.store.store import Store
from canonblup.job.job import TABLES, Job
from canonblup.job.release import release

PUBLISHED = "published"  # the kind of entry
RECORDS = "published_records"  # the kind that keeps its parts, within one release
MOVERS, _SIRE_MOVERS = "movers", "sire_movers"  # the roles of files
_DETAILS = "published_details"  # the kind that keeps two more tables, within one release


def describe_inputs(job: Job) -> dict[str, Any]:
    """All that decides a result. Equal descriptions mean that the stored result stands."""
    spec = job.model.spec
    matrices = {"covariance"}
    structure = spec.model_dump(
        exclude={
            **dict.fromkeys(("genetic", "residual"), matrices),
            **dict.fromkeys((*TABLES, "written_in"), True),
            "random": {"__all__": matrices},
        },
        exclude_defaults=True,
    )
    for table in TABLES:
        structure[table] = getattr(spec, table).model_dump(
            exclude={"version"}, exclude_defaults=True
        )
    # With what says which rows they have.
    covariances: dict[str, Any] = {
        "genetic": {"maternal", *matrices},
        "residual": matrices,
        "random": {"__all__": {"columns", "traits", *matrices}},
    }
    return job.fingerprints | {
        "layout": digest([p.setting for of in job.partitions.values() for p in of]),
        "model": digest(structure, list(spec.fixed), list(spec.random)),
        "covariances": digest(spec.model_dump(include=covariances)),
        "options": digest(job.options.deciding()),
        "release": release(),
    }


def reasons(now: dict[str, Any], before: dict[str, Any] | None, damaged: list[str]) -> list[str]:
    """Why work must be done; empty if none must."""
    found = [f"damaged or missing in the store: {listed(damaged, 3)}"] if damaged else []
    if before is None:
        return [*found, "the store holds no earlier result"]
    tables = [table for table in (*TABLES, "genotypes") if table in now]
    for table in tables:
        new, old = now[table], before.get(table, {})
        changes = {
            "added": [name for name in new if name not in old],
            "changed": [name for name in new if old.get(name, new[name]) != new[name]],
            "removed": [name for name in old if name not in new],
        }
        found += [f"{table} {how}: {listed(names, 5)}" for how, names in changes.items() if names]
    same_files = all(now[table].keys() == before.get(table, {}).keys() for table in tables)
    if same_files and now["layout"] != before.get("layout"):
        found.append("the order of the files, their Hive keys or a lake table's schema changed")
    others = [key for key in now if key not in (*tables, "layout")]
    return found + [f"{key} changed" for key in others if now[key] != before.get(key)]


def baseline(model: ModelFile, result: Entry, inputs: dict[str, Any]) -> Entry:
    """What the next run needs of this one, whichever release it is made by."""
    facts = {"records": result.facts["summary"]["records"], "traits": model.genetic_outputs}
    return Entry(result.of("breeding_values"), facts | {"inputs": inputs})


def keep_details(store: Store, result: Entry) -> None:
    """For the next run's `previous_tables`."""
    store.put(_DETAILS, "", Entry([*result.of("details"), *result.of("sires")]))


def previous_tables(store: Store, result: Entry) -> list[File]:
    """Those of the last published result, which a new one with details takes along for `explain`.
    They stay with it for as long as it stands."""
    last, details = store.get(PUBLISHED, ""), store.get(_DETAILS, "") or Entry()
    if not (last and result.of("details")):
        return []
    return [replace(file, role=PREVIOUS + file.role) for file in (*last.files, *details.files)]


def comparison(
    job: Job, last: Entry, result: Entry, records: Entry | None
) -> tuple[dict[str, Any], list[File]]:
    """The summary's comparison of a result with a baseline, and the tables of movers."""
    (old,), (new,) = last.files, result.of("breeding_values")
    counts = {
        "animals_added": 0,
        "animals_removed": 0,
        "records_added": result.facts["summary"]["records"] - last.facts["records"],
    }
    apart = ("records_new", "records_removed", "records_corrected")
    counts |= dict.fromkeys(apart, 0 if old.name == new.name else None)
    if old.name == new.name:
        same = {"correlation": 1.0, "mean_shift": 0.0, "mean_shift_sd": 0.0}
        names = [*job.model.genetic_outputs, *job.model.spec.index_weights]
        found = {
            "traits": {name: same | {"largest_change_sd": 0.0} for name in names},
            "movers": [],
        }
        has_sires = result.facts["overview"].get("sires", {}).get("count")
        sires = found if has_sires else {"traits": {}, "movers": []}
        (empty,) = result.of(MOVERS)
        return counts | found | {"sires": sires}, [empty, replace(empty, role=_SIRE_MOVERS)]

    from canonblup.io.result_tables import column_names
    from canonblup.stages.publish.comparison import compare
    from canonblup.stages.publish.record_changes import record_changes
    from canonblup.stages.publish.sire_list import kept_sires

    if records and (before := job.store.get(RECORDS, "")):
        counts |= record_changes(job.store, before, records) or {}
    summary, tables = result.facts["summary"], (job.store.locate(old), job.store.locate(new))
    deviations = {name: summary["genetic_sd"][name] for name in job.model.genetic_outputs}
    deviations |= {name: of["genetic_sd"] for name, of in summary.get("indexes", {}).items()}
    earlier = column_names(tables[0])
    deviations = {name: of for name, of in deviations.items() if name in earlier}
    findings, *movers = compare(*tables, deviations, kept_sires(job.store, new))
    named = zip((MOVERS, _SIRE_MOVERS), movers, strict=True)
    return counts | findings, [job.store.write(role, [of.to_arrow()]) for role, of in named]


def in_words(found: dict[str, Any]) -> list[str]:
    records = "{records_added:+,} records; the store cannot tell the added from the removed"
    if found["records_removed"] is not None:
        records = "{records_new:,} records added, {records_removed:,} removed"
        records += " (both count {records_corrected:,} with new values)" * bool(
            found["records_corrected"]
        )
    lines = [
        f"{{animals_added:,}} animals added, {{animals_removed:,}} removed; {records}".format(
            **found
        )
    ]
    return lines + [
        f"{name}: correlation {of['correlation']:.5f}, mean shift {of['mean_shift_sd']:+.4f} SD, "
        f"largest change {of['largest_change_sd']:.4f} SD"
        for name, of in found["traits"].items()
        if None not in of.values() and of["largest_change_sd"]
    ]
