"""The options of a run, checked and with their defaults filled in."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args

from canonblup.io.errors import InputError, nearest

Method = Literal["pcg", "jacobi", "block", "diagonal"]
TraitModels = Literal["constraints", "blocks", "duplication"]
Reliability = Literal["exact", "approximate"]

MAX_PASSES = 20_000
APPROXIMATE_INSTEAD = "Use --reliability approximate, which works at any size"


@dataclass(frozen=True, kw_only=True)
class Options:
    tolerance: float | None = None
    max_passes: int | None = None
    method: Method = "pcg"
    trait_models: TraitModels = "constraints"
    reduced: bool = False
    approximate: bool = False
    reliability: Reliability | None = None
    details: bool = False
    workers: int | None = None
    scheduler: Any = None  # an address, or a distributed.Client
    wait: float | None = None  # seconds, for a cluster's workers
    chunk_rows: int | None = None
    memory: str | int | None = None
    csv: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, Method)
        check_choice("trait-models", self.trait_models, TraitModels)
        if self.reliability is not None:
            check_choice("reliability", self.reliability, Reliability)
        for name in ("max_passes", "workers", "chunk_rows"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name.replace("_", "-"), value, 1))
        if self.tolerance is not None:
            if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
                raise InputError(
                    f"--tolerance is {self.tolerance!r}. Give a number between 0 and 1."
                )
            object.__setattr__(self, "tolerance", float(self.tolerance))
        if self.wait is not None and not (isinstance(self.wait, Real) and 0 < self.wait < math.inf):
            raise InputError(f"--wait is {self.wait!r}. Give a number of seconds above 0.")
        if self.memory is not None:
            parse_size(self.memory)

    @property
    def threads(self) -> int:
        return self.workers or _cores()

    def deciding(self) -> dict[str, Any]:
        """The options that can change a result, as opposed to how it is reached."""
        names = ("tolerance", "method", "trait_models", "reduced", "approximate", "reliability")
        return {name: getattr(self, name) for name in (*names, "chunk_rows", "details")}


def _cores() -> int:
    """Those that this process may use, also under a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files)
            quota, period = map(int, text.split())
            cores = min(cores or 1, math.ceil(quota / period)) if quota > 0 else cores
    return cores or 1


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in get_args(choices):
        raise InputError(f"--{name} cannot be {value!r}. {nearest(str(value), get_args(choices))}")


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"--{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def parse_size(size: str | int) -> int:
    found = re.fullmatch(r"\s*([\d.]+(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    try:
        number = float(found[1]) if found else 0.0
    except ValueError:
        number = 0.0
    if not found or not 0 < number < math.inf:
        raise InputError(f"--memory is {size!r}. Give a size such as 4GB or 512MiB.")
    return int(number * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))
