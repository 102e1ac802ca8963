"""Works out how a run differs from the last one in its store, and says so."""

from typing import Any

from canonblup import __version__
from canonblup.io.errors import listed
from canonblup.io.location import digest
from canonblup.job import TABLES, Job


def describe_inputs(job: Job) -> dict[str, Any]:
    """All that decides a result. Equal descriptions mean that the stored result stands."""
    spec = job.model.spec
    matrices = {"covariance"}
    structure = spec.model_dump(
        exclude={"genetic": matrices, "residual": matrices, "random": {"__all__": matrices}}
    )
    return job.fingerprints | {
        "model": digest(structure, list(spec.fixed), list(spec.random)),
        "covariances": digest(spec.model_dump(include={"genetic", "residual", "random"})),
        "options": digest(job.options.deciding()),
        "release": __version__,
    }


def reasons(now: dict[str, Any], before: dict[str, Any] | None, damaged: list[str]) -> list[str]:
    """Why work must be done; empty if none must."""
    found = [f"damaged or missing in the store: {listed(damaged, 3)}"] if damaged else []
    if before is None:
        return [*found, "the store holds no earlier result"]
    for table in TABLES:
        new, old = now[table], before[table]
        changes = {
            "added": [name for name in new if name not in old],
            "changed": [name for name in new if old.get(name, new[name]) != new[name]],
            "removed": [name for name in old if name not in new],
        }
        found += [f"{table} {how}: {listed(names, 5)}" for how, names in changes.items() if names]
    return found + [
        f"{key} changed" for key in now if key not in TABLES and now[key] != before.get(key)
    ]
