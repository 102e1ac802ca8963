"""What a pass can read from the owners of a chunk's levels, or add to them, by local row."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from canonblup.solvers.kernels.compiled import Floats, Singles
from canonblup.solvers.kernels.triangles import packed
from canonblup.solvers.model.effects import ANIMALS, Model
from canonblup.solvers.partitions.partition import Key, Partition
from canonblup.solvers.passes.chunk import Local
from canonblup.solvers.passes.links import Links

SMOOTH = Key[dict[int, Singles]]("smooth")  # by block
_INFORMATION = Key[list[Singles]]("information")


class Form(NamedTuple):
    """The number of values in a local row, and their type."""

    animal: int
    other: int
    kind: type

    def zeros(self, animals: int, others: int) -> Local:
        shapes = (animals, self.animal), (others, self.other)
        return Local(*(np.zeros(shape, self.kind) for shape in shapes))


class Quantity(Protocol):
    def form(self, model: Model) -> Form: ...


class Read(Quantity, Protocol):
    def gather(self, partition: Partition, links: Links, local: Local) -> None: ...


class Added(Quantity, Protocol):
    def scatter(self, partition: Partition, links: Links, local: Local) -> None: ...


@dataclass(frozen=True)
class Vector(Key[Floats]):
    """Solutions or right-hand sides. Each owner has its rows under this key."""

    def form(self, model: Model) -> Form:
        return Form(model.design.span * model.design.traits, model.design.traits, np.float64)

    def gather(self, partition: Partition, links: Links, local: Local) -> None:
        links.gather(partition.model, partition[self], local)

    def scatter(self, partition: Partition, links: Links, local: Local) -> None:
        links.scatter(partition.model, local, partition.edit(self))


@dataclass(frozen=True)
class Information:
    """The records' part of each level's diagonal block, as a packed triangle. For many traits it is
    larger than all else, so a partition makes it only when the answers of other chunks are in, and
    gives it up in the same batch of steps."""

    def form(self, model: Model) -> Form:
        t = model.design.traits
        return Form(packed(model.design.span * t), packed(t), np.float32)

    def scatter(self, partition: Partition, links: Links, local: Local) -> None:
        links.scatter_information(partition.model, local, self.of(partition))

    def of(self, partition: Partition) -> list[Singles]:
        """By block."""
        if _INFORMATION not in partition:
            shapes = ((block.levels, packed(block.width)) for block in partition.model.blocks)
            partition[_INFORMATION] = [np.zeros(shape, np.float32) for shape in shapes]
        return partition.edit(_INFORMATION)

    def drop(self, partition: Partition) -> None:
        partition.drop(_INFORMATION)


@dataclass(frozen=True)
class Smooth:
    """The smooth directions of the coarse solve. An animal's local row has a set of them for each
    relative whose value its records take."""

    count: int  # in one set

    def form(self, model: Model) -> Form:
        return Form(self.count * len(model.relatives), self.count, np.float32)

    def gather(self, partition: Partition, links: Links, local: Local) -> None:
        model, smooth = partition.model, partition[SMOOTH]
        relatives = list(model.relatives)
        local.animals[:], local.others[:] = 0.0, 0.0
        for term, at, rows in links.terms(model):
            if term.block in smooth and len(values := smooth[term.block]):
                moved = term.slot == ANIMALS and term.whose != "parents"
                first = self.count * relatives.index(term.whose) if moved else 0
                factor = np.where(rows < 0, 0, term.share).astype(np.float32)[:, None]
                columns = slice(first, first + values.shape[1])
                local.of(term.slot)[at, columns] += factor * values.take(rows, axis=0)
