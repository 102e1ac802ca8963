"""The memory budget: what the driver needs, and what is left over for the partitions."""

import ctypes
import mmap
import sys
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

from canonblup.io.errors import InputError
from canonblup.io.model.file import Effect, ModelFile
from canonblup.job.options import Options, parse_size
from canonblup.solvers.kernels.narrow import NARROW

RUNTIME = 450_000_000  # the interpreter, the libraries and their buffers
MAPPED = WeakSet[mmap.mmap]()  # the driver's arrays by animal that lie on its disk
_CROWDING = 256  # bytes of the budget for each animal, below which they are put there
_ORDERING = 48  # bytes for each animal that a stage then holds at most
_FEWEST_MAPPED = 1_000_000  # animals
_MORE = "Raise --memory, or use a larger machine."


def format_size(count: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count:.0f} bytes"


def machine_limit() -> int:
    """Most of the machine's memory, or of the container's if that is less."""
    import psutil

    limits = [psutil.virtual_memory().total]
    files = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            if line.startswith("0::"):
                files += [f"/sys/fs/cgroup{at}/memory.max" for at in (group, *group.parents)]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return int(0.85 * min(limits))


class Budget:
    def __init__(self, size: str | int | None) -> None:
        self.limit = machine_limit() if size is None else parse_size(size)
        # A budget too small for the libraries is applied to the data alone, with a warning.
        self.usable = self.limit - min(RUNTIME, self.limit // 2)

    def is_crowded_by(self, animals: int) -> bool:
        crowded = animals >= _FEWEST_MAPPED and animals * _CROWDING > self.usable
        return crowded and hasattr(mmap, "MADV_DONTNEED")

    def require(self, needed: int, what: str, *, how: str = "", remedy: str = _MORE) -> int:
        """Returns what is left. `how` qualifies the figures."""
        if needed > self.usable:
            raise InputError(
                f"{what} need {how}{format_size(needed)} of memory, and "
                f"{format_size(needed + RUNTIME)} with the program itself, but the budget is "
                f"{format_size(self.limit)}. {remedy}"
            )
        return self.usable - needed


def driver_bytes(
    model: ModelFile, options: Options, animals: int, other_levels: int, trunk: int = 0
) -> int:
    """What stays in the driver's memory beside the `pedigree_bytes`: the `trunk` animals, the other
    effects, and what some options gather of all animals."""
    traits, outputs, width = len(model.traits), len(model.genetic_outputs), animal_width(model)
    outputs += len(model.spec.index_weights)
    animal = (40 + 16 * width) * options.reduced
    animal += 4 * bool(model.maternal)
    animal += 176 * bool(model.spec.genotypes)  # two threads' columns of the sketch
    level = row_bytes(options, traits) + 8 * traits + information_bytes(traits)
    if options.reliability == "exact":
        animal += 8 * outputs  # they are worked out first
    elif options.reliability:
        animal += 40 + 28 * outputs + 16 * width + 40 * options.reduced
        level += 8 * traits**2 + 28
    of_trunk = animal_bytes(model, options) + 2 * information_bytes(
        width, bool(model.spec.genotypes)
    )
    return animals * animal + other_levels * level + trunk * of_trunk


def pedigree_bytes(budget: Budget, animals: int) -> tuple[int, int]:
    """For the driver's arrays by animal: the most in any stage, and what stays during a solve."""
    most, staying = (_ORDERING, 4) if budget.is_crowded_by(animals) else (76, 76)
    return most * animals, staying * animals


def animal_bytes(model: ModelFile, options: Options) -> int:
    """For each animal of a partition or of the trunk."""
    solving = row_bytes(options, animal_width(model), bool(model.spec.genotypes))
    solving += 8 * animal_width(model) * bool(model.limited)  # the step of Newton's method
    solving += _detail_bytes(model) * options.details
    if options.reliability != "approximate":
        return solving
    wide = len(model.traits) * animal_span(model)
    return max(solving, _approximation_bytes(wide, _equations(model.genetic)))


def animal_width(model: ModelFile) -> int:
    """The most equations that an animal can have."""
    return _equations([*model.genetic, *filter(None, [model.permanent])])


def _equations(effects: list[Effect]) -> int:
    return sum(effect.terms * len(effect.traits) for effect in effects)


def animal_span(model: ModelFile) -> int:
    """The coefficients for each trait by which an animal's effects reach its records."""
    effects, fostered = [*model.genetic, *filter(None, [model.permanent])], model.spec.genetic.dam
    apart = (
        model.genetic[:1] if model.spec.external else []
    )  # a proof is of the direct effect alone
    distinct = {(e.curve, bool(fostered and e.suffix), e in apart): e.terms for e in effects}
    return sum(distinct.values()) or 1


def row_bytes(options: Options, width: int, genomic: bool = False) -> int:
    """For a level with so many equations: its vectors, its factor, and its links."""
    alternating = options.method == "block" or options.trait_models == "blocks"
    vectors = 4 + 7 * alternating + 2 * (options.method == "jacobi") + 3 * genomic
    factor = 2 * width * (width + 1) if width <= NARROW else width * (width + 8) // 2
    return 8 * vectors * width + factor * (1 + genomic) + 48 + 24 * genomic


def information_bytes(width: int, genomic: bool = False) -> int:
    """For a row whose factor is being made. A narrow one takes the place of its information."""
    return 2 * width * (width + 1) * (1 + 4 * genomic) * (width > NARROW)


def halo_bytes(wide: int) -> int:
    """For an animal that is recorded in another partition's chunk, in the first pass. `wide` is
    the traits times the `animal_span`."""
    return 2 * wide**2 + 18 * wide + 32


def has_own_precisions(model: ModelFile, options: Options) -> bool:
    """Whether nearly every record needs matrices of its own, of a size that matters."""
    return model.weights_differ or (options.reduced and len(model.traits) > NARROW)


def record_bytes(model: ModelFile, options: Options) -> int:
    """For each record of a chunk that is being worked on, in the first and largest pass."""
    t, span = len(model.traits), animal_span(model)
    matrices = (12 + 4 * span**2 if t <= NARROW else 2 * span**2) + 56 * has_own_precisions(
        model, options
    )
    limits = (400 + 40 * t + 40 * len(model.limited) ** 2) * bool(model.limited)
    return 160 + limits + 40 * span + 40 * t * (t > NARROW) + matrices * t**2


def _detail_bytes(model: ModelFile) -> int:
    """For each animal: the sums of its records, and its figures."""
    labels = _equations(model.genetic)
    return 4 * labels * (labels + 9) * (1 + bool(model.spec.external)) + 120 * len(model.outputs)


def _approximation_bytes(traits: int, outputs: int) -> int:
    """For each animal: its own information, and the larger of the two steps that use it."""
    triangle = 2 * outputs * (outputs + 1)
    common_level, families = 32 * outputs + triangle, 8 * outputs + 3 * triangle + 12
    return 2 * traits * (traits + 5) + 4 + max(common_level, families)


def sparse_assembly_bytes(model: ModelFile, animals: int, records: int) -> int:
    """For forming and ordering the sparse equations, before their factor is known."""
    terms = sum(effect.terms for effect in (*model.fixed, *model.random, *model.genetic))
    return 600 * animals + records * (32 * len(model.traits) + 50 * terms * (terms + 1))


def release_freed() -> None:
    """Hands freed memory back to the system, so that one stage's peak does not add to the next."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    for pages in list(MAPPED):
        pages.madvise(mmap.MADV_DONTNEED)
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
