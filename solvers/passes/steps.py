"""A partition's part in a pass. It sends its animals' rows to the other chunks that they are
recorded in, works on its own chunk, and adds the answers that come back."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from canonblup.solvers.kernels.compiled import Floats
from canonblup.solvers.model.residual import Residual
from canonblup.solvers.partitions.layout import PartitionLayout
from canonblup.solvers.partitions.partition import Partition
from canonblup.solvers.passes.chunk import Extent, Footprint, Local, Rows, column_names, decode
from canonblup.solvers.passes.observations import Observations
from canonblup.solvers.passes.quantities import Added, Quantity, Read

# From a partition, the local rows of what is read, and further arguments; to the local rows of
# what is added, and an outcome for the driver. It may leave out the partition's own animals.
Work = Callable[..., tuple[Sequence[Local], Any]]
Source = tuple[Extent, Footprint, Floats | None]  # and the fractions of the reduced model


def settle(partition: Partition, given: tuple[PartitionLayout, Source | None]) -> None:
    layout, source = given
    partition.model, partition.size = layout.model, layout.model.size
    partition.local, partition.remote = layout.local, layout.remote
    partition.borrowed, partition.has_records = layout.borrowed, source is not None
    if source:
        design = layout.model.design
        chunk = decode(design, partition.columns(column_names(design)), *source)
        partition.observations = Observations.of(chunk, layout.model)


def reweigh(partition: Partition, loadings: list[Floats], residual: Residual) -> None:
    partition.model = partition.model.with_numbers(loadings, residual)
    if partition.has_records:
        partition.observations = Observations.of(partition.chunk, partition.model)


def send_halos(partition: Partition, reads: Sequence[Read]) -> None:
    for k, quantity in enumerate(reads):
        quantity.gather(partition, partition.remote, _outgoing(partition, k, quantity))


def on_chunk(
    partition: Partition,
    work: Work,
    reads: Sequence[Read],
    adds: Sequence[Added],
    given: tuple[list[Local], tuple[Any, ...]] | None,
) -> tuple[list[Local], Any] | None:
    """`given` are the local rows that the trunk provides, and the arguments of `work`. Returns
    what is to be added to those rows, and the outcome."""
    if given is None:  # a partition without records
        return None
    (tails, arguments), links, inputs = given, partition.local, []
    halo = len(partition.halo.wanted)
    away = slice(links.animals, links.animals + halo)
    for k, (read, (tail, others)) in enumerate(zip(reads, tails, strict=True)):
        animals = np.empty((away.stop + len(tail), tail.shape[1]), tail.dtype)
        animals[away.stop :] = tail
        read.gather(partition, links, _alone(animals[: away.start]))
        partition.halo.collect(buffer_name(k, read), animals[away])
        inputs.append(Local(animals, others))
    outputs, outcome = work(partition, *inputs, *arguments)
    of_trunk, foreign = [], partition.chunk.rows[0] - away.start
    for k, (added, (animals, others)) in enumerate(zip(adds, outputs, strict=True)):
        own, answers, tail = np.split(animals, len(animals) - foreign + np.array([0, halo]))
        if len(own):
            added.scatter(partition, links, _alone(own))
        partition.halo.answer(buffer_name(k, added), answers)
        of_trunk.append(Local(tail.copy(), others))
    return of_trunk, outcome


def add_answers(partition: Partition, adds: Sequence[Added]) -> None:
    for k, quantity in enumerate(adds):
        quantity.scatter(partition, partition.remote, _outgoing(partition, k, quantity))


def _outgoing(partition: Partition, k: int, quantity: Quantity) -> Local:
    form = quantity.form(partition.model)
    return _alone(partition.halo.outgoing(buffer_name(k, quantity), form.animal, form.kind))


def _alone(animals: Rows) -> Local:
    return Local(animals, animals[:0])


def buffer_name(k: int, quantity: object) -> str:
    """An answer takes the place of the row that it answers, where they are of one kind."""
    return f"{type(quantity).__name__} {k}"
