"""How kernels are compiled: cached, free of the GIL, and specialised on the number of traits.

A kernel takes each short dimension as a `Width`. A tuple's length is part of its Numba type, so
the loops over it are unrolled; a plain integer gives one general kernel, which spares tiny
problems a compilation for every shape.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from canonblup.solvers.kernels.cache import Kernel

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Width: TypeAlias = int | tuple[int, ...]

Function = TypeVar("Function", bound=Callable[..., Any])

AHEAD = 16  # rows between a prefetch and its use
_WIDEST_UNROLLED = 160
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(function, _OPTIONS | {"nogil": True}))


def inline(function: Function) -> Function:
    """A helper that LLVM compiles into the kernels that call it."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: Function) -> Function:
    """A helper that is large, or that has scratch of its own."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def count_of(width: Width) -> int:
    return width if isinstance(width, int) else len(width)


def width_of(count: int, unrolled: bool) -> Width:
    return (0,) * count if unrolled and 0 < count <= _WIDEST_UNROLLED else count


def _count(context: Any, kind: Any, value: Any) -> Any:
    return (
        context.get_constant(types.intp, len(kind)) if isinstance(kind, types.BaseTuple) else value
    )


def _on_stack(width: Any, square: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(width, types.BaseTuple):
            room = cgutils.alloca_once(builder, ir.DoubleType(), size=len(width) ** (1 + square))
        else:
            count = builder.mul(arguments[0], arguments[0]) if square else arguments[0]
            room = builder.alloca(ir.DoubleType(), size=count)
        room.align = 64
        return room

    return types.CPointer(types.float64)(width), generate


if TYPE_CHECKING:

    def size(width: Width) -> int: ...
    def vector(width: Width) -> Floats: ...
    def square(width: Width) -> Floats: ...
    def pointer(data: NDArray[Any], element: int) -> NDArray[Any]: ...
    def prefetch(array: NDArray[Any], element: int) -> None: ...
    def highest_bit(word: int) -> int: ...

else:

    @intrinsic
    def size(typing: Any, width: Any) -> Any:
        """The count that a `Width` stands for."""
        return types.intp(width), lambda context, _, __, args: _count(context, width, args[0])

    @intrinsic
    def vector(typing: Any, width: Any) -> Any:
        """Scratch numbers on the stack, which LLVM keeps in registers. Call outside loops."""
        return _on_stack(width, square=False)

    @intrinsic
    def square(typing: Any, width: Any) -> Any:
        """Like `vector`, for a matrix stored row by row."""
        return _on_stack(width, square=True)

    @intrinsic
    def pointer(typing: Any, data: Any, element: Any) -> Any:
        """To an element of scratch, or of a contiguous array, counted as if that were flat."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            start, at = arguments
            if isinstance(data, types.Array):
                start = context.make_array(data)(context, builder, start).data
            return builder.gep(start, [at])

        contiguous = getattr(data, "layout", "C") == "C"
        return (types.CPointer(data.dtype)(data, types.intp), generate) if contiguous else None

    @intrinsic
    def prefetch(typing: Any, array: Any, element: Any) -> Any:
        """Starts to load an element, counted as if the array were flat. Never faults."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(array)(context, builder, arguments[0]).data
            address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
            word = cgutils.int32_t
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
            function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
            builder.call(function, [address, word(0), word(3), word(1)])
            return context.get_dummy_value()

        return types.void(array, types.intp), generate

    @intrinsic
    def highest_bit(typing: Any, word: Any) -> Any:
        """The place of the highest bit that is set in a word of 64 that is not 0."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            zeros = builder.ctlz(arguments[0], cgutils.true_bit)
            return builder.sub(zeros.type(63), zeros)

        return types.int64(types.int64), generate


@inline
def prefetch_row(rows: Floats, row: int, width: Width) -> None:
    for at in range(0, size(width), 8):
        prefetch(rows, row * size(width) + at)


@contextmanager
def announce_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Calls `announce` once, when a kernel is first missing from the cache."""

    class Once(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                announce()

        def on_end(self, _: Any) -> None:
            return

    with event.install_listener("numba:compile", Once()):
        yield
