"""Two extensions of numba: a vector of `LANES` numbers, and calls to scipy's BLAS and LAPACK.

numba cannot be told to keep a tile of a matrix product in registers, and vectorises neither exp nor
log. Arithmetic on an explicit vector type does both, on any processor. Nothing here mixes lanes,
so a point's result does not depend on its neighbours.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature

from histmatch.emulators._process.compiler import FEATURES

LANES = 32 if "+avx512f" in FEATURES else 8
"""Six such vectors fill three quarters of the registers, with AVX-512, AVX2 and NEON alike."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("Lanes")
extending.register_model(_Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def _vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type
) -> ir.Value:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lanewise(build: Callable[..., ir.Value]) -> Any:
    """Define a function of vectors, or of numbers that stand for a vector full of them."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_vector(context, builder, *pair) for pair in pairs))

    def name() -> None:
        raise TypeError("only compiled code can call this.")

    def typer(
        a: types.Type, b: types.Type | None = None, c: types.Type | None = None
    ) -> types.Type:
        return _LANES

    extending.type_callable(name)(lambda context: typer)
    extending.lower_builtin(name, types.VarArg(types.Any))(lower)
    return name


def _operator(symbol: Callable[..., object], instruction: str) -> None:
    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return getattr(builder, instruction)(*(_vector(context, builder, *pair) for pair in pairs))

    extending.type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        extending.lower_builtin(symbol, *pair)(lower)


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")


def _llvm(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values)


def _shift(builder: ir.IRBuilder, instruction: str, x: ir.Value) -> ir.Value:
    words = getattr(builder, instruction)(builder.bitcast(x, _WORDS), _WORDS([52] * LANES))
    return builder.bitcast(words, _VECTOR)


def _exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    large = _VECTOR([2.0**52] * LANES)
    parts = (builder.bitcast(part, _WORDS) for part in (_shift(builder, "lshr", x), large))
    return builder.fsub(builder.bitcast(builder.or_(*parts), _VECTOR), large)


fill = _lanewise(lambda builder, x: x)
fma = _lanewise(lambda builder, a, b, c: _llvm(builder, "fmuladd", a, b, c))
sqrt = _lanewise(lambda builder, x: _llvm(builder, "sqrt", x))
least = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
most = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
exponent_bits = _lanewise(_exponent)
"""The biased exponent of a positive number."""
from_low_bits = _lanewise(lambda builder, x: _shift(builder, "shl", x))
"""The power of two whose biased exponent is in the lowest bits of a number."""


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _VECTOR.as_pointer())


@extending.intrinsic  # type: ignore[untyped-decorator]
def load(
    typing: Context, array: types.Array, at: types.Integer
) -> tuple[Signature, Callable[..., object]]:
    """Read the vector that starts `at` entries into a contiguous array."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(array, types.intp), lower


@extending.intrinsic  # type: ignore[untyped-decorator]
def store(
    typing: Context, array: types.Array, at: types.Integer, vector: types.Type
) -> tuple[Signature, Callable[..., object]]:
    """Write the vector that starts `at` entries into a contiguous array."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, _LANES), lower


@extending.intrinsic  # type: ignore[untyped-decorator]
def prefetch(
    typing: Context, array: types.Array, at: types.Integer
) -> tuple[Signature, Callable[..., object]]:
    """Ask for an entry to be brought into the cache. It may lie beyond the array's end."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        word = ir.IntType(32)
        address = _address(context, builder, signature, values)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, kind.args[0]), word(0), word(3), word(1)])

    return types.void(array, types.intp), lower


def routine(library: str, name: str, flags: str = "") -> Any:
    """Return a BLAS or LAPACK routine, to be called with a tuple of what follows its `flags`.

    Unlike scipy's wrappers it frees the interpreter for other threads, and being linked by name it
    can be cached. Integers have 64 bits, whose first 32 are the same number on numba's platforms.
    """
    symbol = f"histmatch_{name}"
    address = extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(symbol, address)

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        pointers = [cgutils.alloca_once_value(builder, ir.IntType(8)(ord(flag))) for flag in flags]
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:
                pointers.append(cgutils.alloca_once_value(builder, value))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])

    return extending.intrinsic(lambda typing, arguments: (types.void(arguments), lower))
