"""Short vectors for numba, so that a loop can keep a tile of sums in registers.

numba's own vectoriser does not find register tiles. These operations emit portable LLVM vectors of
eight floats, which become AVX2, NEON or whatever the processor has. Arrays must be flat and
contiguous, and indices are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8


class Lanes(types.Type):
    """`count` vectors of `WIDTH` floats."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH)
        super().__init__(manager, kind, ir.ArrayType(vector, kind.count))


def _parts(builder: Any, lanes: Any) -> list[Any]:
    return [builder.extract_value(lanes, part) for part in range(lanes.type.count)]


def _pointers(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int
) -> list[Any]:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    first = builder.bitcast(builder.gep(data, [index]), vector.as_pointer())
    return [builder.gep(first, [index.type(part)]) for part in range(count)]


def _broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, blank, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    )


def _loader(count: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointers = _pointers(context, builder, array, arguments[0], arguments[1], count)
            return cgutils.pack_array(builder, [builder.load(p, align=4) for p in pointers])

        return Lanes(array.dtype, count)(array, types.intp), emit

    return load


def _zeros(count: int) -> Any:
    @intrinsic
    def zeros_like(_: Any, array: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return context.get_constant_null(signature.return_type)

        return Lanes(array.dtype, count)(array), emit

    return zeros_like


load8, load24 = _loader(1), _loader(3)
zeros8, zeros24 = _zeros(1), _zeros(3)


@intrinsic
def joined(_: Any, first: Any, second: Any, third: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_value(each, 0) for each in arguments])

    return Lanes(first.dtype, 3)(first, second, third), emit


@intrinsic
def picked(_: Any, lanes: Any, positions: Any) -> Any:
    """The lanes at these positions: one instruction with AVX2, and otherwise lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, order = (builder.extract_value(each, 0) for each in arguments)
        if lanes.dtype == types.float32 and "+avx2" in context.codegen().magic_tuple()[2]:
            kind = ir.FunctionType(source.type, [source.type, order.type])
            permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.permps")
            return cgutils.pack_array(builder, [builder.call(permute, [source, order])])
        result = source
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = builder.extract_element(source, builder.extract_element(order, lane))
            result = builder.insert_element(result, value, lane)
        return cgutils.pack_array(builder, [result])

    return lanes(lanes, positions), emit


@intrinsic
def taken(_: Any, array: Any, positions: Any, like: Any) -> Any:
    """array[positions], as lanes of the type of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        order = builder.extract_value(arguments[1], 0)
        result = ir.Constant(ir.VectorType(context.get_value_type(like.dtype), WIDTH), None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = builder.load(builder.gep(data, [builder.extract_element(order, lane)]))
            value = context.cast(builder, value, array.dtype, like.dtype)
            result = builder.insert_element(result, value, lane)
        return cgutils.pack_array(builder, [result])

    return Lanes(like.dtype, 1)(array, positions, like), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch array[index] into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, word = context.make_array(array)(context, builder, arguments[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(array, types.intp), emit


@intrinsic
def split(_: Any, lanes: Any) -> Any:
    result = types.UniTuple(Lanes(lanes.dtype, 1), lanes.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [cgutils.pack_array(builder, [part]) for part in _parts(builder, arguments[0])]
        return context.make_tuple(builder, result, parts)

    return result(lanes), emit


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = _pointers(context, builder, array, arguments[0], arguments[1], lanes.count)
        for pointer, part in zip(pointers, _parts(builder, arguments[2]), strict=True):
            builder.store(part, pointer, align=4)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load(builder.gep(data, [arguments[1]]))

    return array.dtype(array, types.intp), emit


@intrinsic
def scaled(_: Any, lanes: Any, factor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = _broadcast(builder, arguments[1])
        parts = [builder.fmul(part, spread) for part in _parts(builder, arguments[0])]
        return cgutils.pack_array(builder, parts)

    return lanes(lanes, lanes.dtype), emit


@intrinsic
def times(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = map(builder.fmul, *(_parts(builder, each) for each in arguments))
        return cgutils.pack_array(builder, list(parts))

    return first(first, first), emit


def _accumulator(operation: str) -> Any:
    @intrinsic
    def accumulate(_: Any, total: Any, lanes: Any, factor: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            spread, fused = _broadcast(builder, arguments[2]), ("contract",)
            parts = [
                getattr(builder, operation)(
                    old, builder.fmul(new, spread, flags=fused), flags=fused
                )
                for old, new in zip(*(_parts(builder, each) for each in arguments[:2]), strict=True)
            ]
            return cgutils.pack_array(builder, parts)

        return total(total, total, total.dtype), emit

    return accumulate


# total ± lanes × factor, in one fused step
plus, minus = _accumulator("fadd"), _accumulator("fsub")
