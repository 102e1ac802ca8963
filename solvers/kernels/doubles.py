"""Eight doubles at once, inside kernels.

They are one of LLVM's vector types, so they fill one AVX-512 register, or several narrower ones.
Only the first `count` elements are read or written, so rows need no padding.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_WORD = ir.IntType(32)


def call(builder: Any, name: str, outcome: Any, *arguments: Any) -> Any:
    """Emits a call of one of LLVM's own functions."""
    shape = ir.FunctionType(outcome, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def everywhere(builder: Any, element: Any, lanes: int = LANES) -> Any:
    """Emits a vector that has the element in every lane."""
    empty = ir.Constant(ir.VectorType(element.type, lanes), ir.Undefined)
    first = ir.Constant(ir.VectorType(_WORD, lanes), None)
    return builder.shuffle_vector(builder.insert_element(empty, element, _WORD(0)), empty, first)


if TYPE_CHECKING:

    def take(data: Any, at: int, count: int) -> Any: ...
    def put(data: Any, at: int, count: int, value: Any) -> None: ...
    def repeated(number: float) -> Any: ...
    def fused(factor: Any, value: Any, added: Any) -> Any: ...

else:

    class _Doubles(types.Type):
        pass

    _DOUBLES, _VECTOR = _Doubles("doubles"), ir.VectorType(ir.DoubleType(), LANES)

    @register_model(_Doubles)
    class _Model(models.PrimitiveModel):
        def __init__(self, manager: Any, kind: _Doubles) -> None:
            super().__init__(manager, kind, _VECTOR)

    def _placed(generate: Callable[..., Any]) -> Callable[..., Any]:
        """Gives `generate` the address of the elements, and a mask of the first `count`."""

        def wrapped(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            data, at, count, *rest = arguments
            lanes = ir.Constant(ir.VectorType(count.type, LANES), list(range(LANES)))
            mask = builder.icmp_signed("<", lanes, everywhere(builder, count))
            kind = ir.VectorType(data.type.pointee, LANES).as_pointer()
            outcome = generate(builder, builder.bitcast(builder.gep(data, [at]), kind), mask, *rest)
            return outcome if not rest else context.get_dummy_value()

        return wrapped

    @intrinsic
    def take(typing: Any, data: Any, at: Any, count: Any) -> Any:
        """From a pointer to doubles, singles or bytes. The lanes after `count` are 0."""

        def generate(builder: Any, address: Any, mask: Any) -> Any:
            kind, whole = address.type.pointee, isinstance(data.dtype, types.Integer)
            name = f"llvm.masked.load.v8{'i' if whole else 'f'}{data.dtype.bitwidth}.p0"
            found = call(builder, name, kind, address, _WORD(1), mask, ir.Constant(kind, None))
            return (builder.sitofp if whole else builder.fpext)(found, _VECTOR)

        return _DOUBLES(data, types.intp, types.intp), _placed(generate)

    @intrinsic
    def put(typing: Any, data: Any, at: Any, count: Any, value: Any) -> Any:
        def generate(builder: Any, address: Any, mask: Any, doubles: Any) -> Any:
            name = "llvm.masked.store.v8f64.p0"
            return call(builder, name, ir.VoidType(), doubles, address, _WORD(8), mask)

        return types.void(data, types.intp, types.intp, value), _placed(generate)

    @intrinsic
    def repeated(typing: Any, number: Any) -> Any:
        return _DOUBLES(types.float64), lambda _, builder, __, of: everywhere(builder, of[0])

    @intrinsic
    def fused(typing: Any, factor: Any, value: Any, added: Any) -> Any:
        """factor value + added, lane by lane."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return call(builder, "llvm.fmuladd.v8f64", _VECTOR, *arguments)

        return _DOUBLES(factor, value, added), generate
