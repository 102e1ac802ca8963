"""What the trunk, or one partition, holds of the equations."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from canonblup.solvers.kernels.compiled import Floats, Ints
from canonblup.solvers.kernels.vectors import aligned
from canonblup.solvers.model.curves import Columns
from canonblup.solvers.model.effects import Model
from canonblup.solvers.partitions.halo import Halo, Rows
from canonblup.solvers.passes.chunk import Chunk, values_of
from canonblup.solvers.passes.links import Links
from canonblup.solvers.passes.observations import Observations

Value = TypeVar("Value")


@dataclass(frozen=True)
class Key(Generic[Value]):
    """Names a value that each partition has its own part of, and gives its type."""

    name: str


VALUES = Key[Floats]("values")
_FEW_TRAITS = 8


class Sums(NamedTuple):
    """An outcome: what a partition adds to the trunk's rows. Sites may add these up in advance,
    from zero and in the partitions' order."""

    at: Ints  # rising
    rows: Rows
    rest: Any = None  # a further outcome


class _Field(Generic[Value]):
    """An attribute that is kept like any other value, and so may lie on disk."""

    def __set_name__(self, _: type, name: str) -> None:
        self._key = Key[Value](name)

    def __get__(self, partition: "Partition", _: type) -> Value:
        return partition[self._key]

    def __set__(self, partition: "Partition", value: Value) -> None:
        partition[self._key] = value


class Partition:
    """Its attributes are what every pass needs. Vectors, and what a method adds, have a `Key`.

    The engine has a subclass that keeps the values on disk between uses, which is why one that is
    to be changed must be asked for by `edit` or `blank`.

    In a vector of solutions, borrowed rows are copies of the trunk's. In one of right-hand sides
    they are zero, but for the moment when sums are on their way to the trunk.
    """

    halo: Halo
    model = _Field[Model]()  # of its own rows, after the borrowed ones
    size = _Field[int]()  # of its vectors
    borrowed = _Field[Ints]()  # the trunk's rows that it has copies of, in rising order
    local = _Field[Links]()  # to its own animals in its own chunk
    remote = _Field[Links]()  # to its own animals in other chunks
    has_records = _Field[bool]()  # and with them `observations` and `values`
    observations = _Field[Observations]()

    def __init__(self) -> None:
        self._held: dict[str, Any] = {}

    @property
    def chunk(self) -> Chunk:
        return self.observations.chunk

    @property
    def values(self) -> Floats:
        """The records, on the canonical scale. They are read again after `forget_values`, unless
        they are working values."""
        if VALUES not in self:
            model = self.model
            self[VALUES] = values_of(model.design, self.columns) @ model.residual.transform.T
        return self[VALUES]

    def forget_values(self) -> None:
        """For a pass after which they are not needed soon. Those of few traits take little room."""
        if self.model.design.traits > _FEW_TRAITS and not self.model.design.limits:
            self.drop(VALUES)

    def __contains__(self, key: Key[Any]) -> bool:
        return key.name in self._held

    def __getitem__(self, key: Key[Value]) -> Value:
        value: Value = self._held[key.name]
        return value

    def __setitem__(self, key: Key[Value], value: Value) -> None:
        self._held[key.name] = value

    def edit(self, key: Key[Value]) -> Value:
        return self[key]

    def blank(self, key: Key[Floats]) -> Floats:
        """A vector that is about to be overwritten."""
        if key.name not in self._held:
            self[key] = aligned(self.size, cleared=False)
        return self.edit(key)

    def drop(self, key: Key[Any]) -> None:
        self._held.pop(key.name, None)

    def to_trunk(self, rows: Rows, rest: Any = None) -> Sums:
        """What it has summed in the borrowed ones of these rows."""
        return Sums(self.borrowed, rows[: len(self.borrowed)].copy(), rest)

    def columns(self, names: list[str]) -> Columns:
        """Those of its chunk of records."""
        raise NotImplementedError("the trunk has no records")
