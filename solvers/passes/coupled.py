"""Blocks that no record names, such as the markers' effects.

Such a block reaches the records through the animals' rows. A pass therefore reads a vector that is
first *expressed*, and what it adds is then *folded* back. The block may also add to the animals'
prior. `Equations` places each of them, and all other code goes through these methods.
"""

from collections.abc import Callable
from typing import Any, Protocol

from canonblup.solvers.kernels.compiled import Flags, Floats, Singles
from canonblup.solvers.model.priors import Factor
from canonblup.solvers.partitions.partition import Key, Partition
from canonblup.solvers.passes.quantities import Vector

Arrays = dict[str, Any]
# Of the records' information on the inherited coordinates: each own row's trace, and the sum.
TRACES = Key[tuple[Singles, Floats]]("traces")


class Coupled(Protocol):
    prepared: Arrays | None  # the costly part of its preconditioner, which a later solve may reuse

    def settle(self) -> None:
        """After the partitions have their animals."""

    def express(self, x: Vector, out: Vector, sign: float = 1.0) -> None:
        """out = x, with `sign` times the block's part added to the animals' rows."""

    def fold(self, x: Vector | None, out: Vector) -> float:
        """Completes `out`, which holds the priors' product with x and a pass's sums. Returns what
        its further precision adds to x'C x."""

    def precondition(self) -> Factor:
        """Of its own equations, while the owners hold their `TRACES`."""

    def draw(self, x: Vector) -> None:
        """Turns a draw from each block's own prior into one from the joint prior."""

    def admit(self, x: Vector, new: Flags) -> None:
        """Adapts an earlier run's solutions to the `new` members of its data."""

    def between(self, x: Vector, y: Vector) -> Floats:
        """x' (its further precision) y, as coordinates x coordinates."""

    def energy(self, directions: Callable[[Partition], Any]) -> Floats:
        """D' (its further precision) D, for each owner's rows x directions."""
