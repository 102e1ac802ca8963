"""Arithmetic on one row of doubles inside a kernel, given by a pointer.

Numba leaves an unrolled loop as scalar instructions. So where the `Width` is a constant, the whole
row is one LLVM vector, which is split over the processor's registers. Otherwise these are loops.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from canonblup.solvers.kernels.compiled import Floats, Width, inline, pointer
from canonblup.solvers.kernels.doubles import call, everywhere

_DOUBLE = ir.DoubleType()

if TYPE_CHECKING:

    def clear_row(width: Width, out: Floats) -> None: ...
    def set_row(width: Width, factor: float, x: Floats, out: Floats) -> None: ...
    def add_row(width: Width, factor: float, x: Floats, out: Floats) -> None: ...
    def row_dot(width: Width, x: Floats, y: Floats) -> float: ...

else:

    def _piecewise(step: Callable[..., None], numbers: int) -> Callable[..., Any]:
        """`step` gets a piece's type, the first `numbers` arguments after the width as that type,
        and the piece's address in each of the others."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            width, factors, rows = (
                signature.args[0],
                arguments[1:][:numbers],
                arguments[1:][numbers:],
            )
            if isinstance(width, types.BaseTuple):
                kind = ir.VectorType(_DOUBLE, len(width))
                factors = [everywhere(builder, factor, len(width)) for factor in factors]
                step(
                    builder,
                    kind,
                    *factors,
                    *(builder.bitcast(at, kind.as_pointer()) for at in rows),
                )
            else:
                with cgutils.for_range(builder, arguments[0]) as loop:
                    step(
                        builder, _DOUBLE, *factors, *(builder.gep(at, [loop.index]) for at in rows)
                    )
            return context.get_dummy_value()

        return generate

    @intrinsic
    def clear_row(typing: Any, width: Any, out: Any) -> Any:
        def step(builder: Any, kind: Any, out: Any) -> None:
            builder.store(ir.Constant(kind, None), out, align=8)

        return types.void(width, out), _piecewise(step, 0)

    @intrinsic
    def set_row(typing: Any, width: Any, factor: Any, x: Any, out: Any) -> Any:
        """out = factor x."""

        def step(builder: Any, _: Any, factor: Any, x: Any, out: Any) -> None:
            builder.store(builder.fmul(factor, builder.load(x, align=8)), out, align=8)

        return types.void(width, types.float64, x, out), _piecewise(step, 1)

    @intrinsic
    def add_row(typing: Any, width: Any, factor: Any, x: Any, out: Any) -> Any:
        """out += factor x."""

        def step(builder: Any, _: Any, factor: Any, x: Any, out: Any) -> None:
            added = builder.fmul(factor, builder.load(x, align=8))
            builder.store(builder.fadd(builder.load(out, align=8), added), out, align=8)

        return types.void(width, types.float64, x, out), _piecewise(step, 1)

    @intrinsic
    def row_dot(typing: Any, width: Any, x: Any, y: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            total = cgutils.alloca_once_value(builder, ir.Constant(_DOUBLE, 0.0))

            def step(builder: Any, kind: Any, x: Any, y: Any) -> None:
                part = builder.fmul(builder.load(x, align=8), builder.load(y, align=8))
                if kind != _DOUBLE:
                    name = f"llvm.vector.reduce.fadd.v{kind.count}f64"
                    part = call(builder, name, _DOUBLE, ir.Constant(_DOUBLE, -0.0), part)
                builder.store(builder.fadd(builder.load(total), part), total)

            _piecewise(step, 0)(context, builder, signature, arguments)
            return builder.load(total)

        return types.float64(width, x, y), generate


@inline
def row_of(rows: Floats, i: int) -> Floats:
    return pointer(rows, i * rows.shape[1])
