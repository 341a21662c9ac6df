"""Short vectors of floats for kernels. LLVM maps them to the registers that the processor has.

Numba's own vectoriser gives up on indirect addresses, and those are all that a sparse product has.
Offsets count elements of a contiguous array, whatever its shape, and are not checked.
Numba has no float16, so a uint16 array stands for one in `load_single` and `store`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from distinv.arrays import Array

# The first parameter of an intrinsic is Numba's own, which type checkers do not know.
intrinsic: Any = extending.intrinsic
LINE_BYTES = 64
_INT32 = ir.IntType(32)
_FLOATS = {16: ir.HalfType(), 32: ir.FloatType(), 64: ir.DoubleType()}


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def _processor() -> tuple[str, set[str]]:
    """The kind and the features of the one that kernels are compiled for, if Numba tells them."""
    try:
        from numba.core.registry import cpu_target

        triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    except (ImportError, AttributeError, ValueError):  # Numba does not promise to keep these
        return "", set()
    return triple, set(features.split(","))


def has_half_instructions() -> bool:
    """Whether the processor converts float16 by itself."""
    triple, features = _processor()
    return triple.startswith(("aarch64", "arm64")) or {"+avx", "+f16c"} <= features


class Lanes(types.Type):
    def __init__(self, width: int, bits: int = 64) -> None:
        self.width, self.bits = width, bits
        super().__init__(f"Lanes{width}x{bits}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_FLOATS[lanes.bits], lanes.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, first: int = 0) -> Any:
    array = context.make_array(signature.args[first])(context, builder, arguments[first])
    offset = context.cast(builder, arguments[first + 1], signature.args[first + 1], types.intp)
    return builder.gep(array.data, [offset])


def _call(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _converted(builder: Any, vector: Any, bits: int, wanted: int) -> Any:
    """A vector of floats of `bits` bits, as one of `wanted` bits."""
    if bits == wanted:
        return vector
    if wanted == 16 and bits == 64:  # in one step it would be a library call
        vector = _converted(builder, vector, 64, 32)
    convert = builder.fpext if wanted > bits else builder.fptrunc
    return convert(vector, ir.VectorType(_FLOATS[wanted], vector.type.count))


def _loading(array: Any, offset: Any, width: Any, bits: int) -> Any:
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes, stored = Lanes(width.literal_value, bits), array.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(_FLOATS[stored], lanes.width).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, arguments), kind)
        return _converted(builder, builder.load(address, align=stored // 8), stored, bits)

    return lanes(array, offset, width), generate


@intrinsic(prefer_literal=True)
def load(_typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """`width` elements from `offset` on, widened to float64."""
    return _loading(array, offset, width, 64)


@intrinsic(prefer_literal=True)
def load_single(_typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """`width` elements from `offset` on, as float32."""
    return _loading(array, offset, width, 32)


@intrinsic(prefer_literal=True)
def load_as(_typing: Any, array: Any, offset: Any, width: Any, like: Any) -> Any:
    """`width` elements from `offset` on, in the precision of the array `like`."""
    found = _loading(array, offset, width, like.dtype.bitwidth)
    return found and (found[0].return_type(array, offset, width, like), found[1])


def _line_of(array: Any) -> Any:
    return types.literal(8 * LINE_BYTES // array.dtype.bitwidth)


@intrinsic
def load_line(_typing: Any, array: Any, offset: Any) -> Any:
    """As many elements as fill a cache line, in their own precision."""
    signature, generate = _loading(array, offset, _line_of(array), array.dtype.bitwidth)
    return signature.return_type(array, offset), generate


@intrinsic
def store(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector from `offset` on, rounded to the array's precision."""
    stored = array.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value = _converted(builder, arguments[2], vector.bits, stored)
        address = _address(context, builder, signature, arguments)
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=stored // 8)

    return types.void(array, offset, vector), generate


def _splatting(value: Any, width: Any, element: Any) -> Any:
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(width.literal_value, element.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], element)
        empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
        first = builder.insert_element(empty, scalar, _INT32(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, lanes.width)(None))

    return lanes(value, width), generate


@intrinsic(prefer_literal=True)
def splat(_typing: Any, value: Any, width: Any) -> Any:
    """`value` in each of `width` float64 lanes."""
    return _splatting(value, width, types.float64)


@intrinsic(prefer_literal=True)
def splat_single(_typing: Any, value: Any, width: Any) -> Any:
    """`value` in each of `width` float32 lanes."""
    return _splatting(value, width, types.float32)


@intrinsic(prefer_literal=True)
def splat_as(_typing: Any, value: Any, width: Any, like: Any) -> Any:
    """`value` in each of `width` lanes, in the precision of the array `like`."""
    found = _splatting(value, width, like.dtype)
    return found and (found[0].return_type(value, width, like), found[1])


@intrinsic
def splat_line(_typing: Any, value: Any, like: Any) -> Any:
    """`value` in each lane of a `load_line` of the array `like`."""
    signature, generate = _splatting(value, _line_of(like), like.dtype)
    return signature.return_type(value, like), generate


def _picked(builder: Any, left: Any, right: Any, lanes: range) -> Any:
    """Those lanes of `left` followed by `right`."""
    return builder.shuffle_vector(left, right, ir.VectorType(_INT32, len(lanes))(list(lanes)))


def _folded(builder: Any, left: Any, right: Any) -> Any:
    half = left.type.count // 2
    low, high = range(half), range(3 * half, 4 * half)
    return builder.fadd(_picked(builder, left, right, low), _picked(builder, left, right, high))


@intrinsic
def fold(_typing: Any, left: Any, right: Any) -> Any:
    """The first half of the lanes of `left`, plus the second half of those of `right`."""
    half = Lanes(left.width // 2, left.bits)
    return half(left, right), lambda _context, builder, _signature, pair: _folded(builder, *pair)


@intrinsic
def add(_typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _context, builder, _signature, pair: builder.fadd(*pair)


@intrinsic
def multiply(_typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _context, builder, _signature, pair: builder.fmul(*pair)


@intrinsic
def multiply_add(_typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left · right + addend, fused where the processor can."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        name = f"llvm.fmuladd.v{left.width}f{left.bits}"
        return _call(builder, name, arguments[0].type, arguments)

    return left(left, right, addend), generate


@intrinsic
def add_products(_typing: Any, left: Any, right: Any, sums: Any) -> Any:
    """`sums` plus the products of `left` and `right`, which are a whole number of times as long."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        *factors, result = arguments
        for first in range(0, left.width, sums.width):
            own = [_picked(builder, one, one, range(first, first + sums.width)) for one in factors]
            name = f"llvm.fmuladd.v{sums.width}f{sums.bits}"
            result = _call(builder, name, result.type, [*own, result])
        return result

    return sums(left, right, sums), generate


@intrinsic
def transposed(_typing: Any, rows: Any) -> Any:
    """Of a square that is given as a tuple of four vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = cgutils.unpack_tuple(builder, arguments[0])
        halves = _picked(builder, a, b, range(8)), _picked(builder, c, d, range(8))
        columns = [_picked(builder, *halves, range(k, 16, 4)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    return rows(rows), generate


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    """The sum of the lanes, whose number is a power of two."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        while sums.type.count > 1:
            sums = _folded(builder, sums, sums)
        return builder.extract_element(_converted(builder, sums, vector.bits, 64), _INT32(0))

    return types.float64(vector), generate


def _listed(context: Any, builder: Any, signature: Any, arguments: Any, lane: int) -> Any:
    """For the arguments (array, places, offset): whether a lane has a place, and its address."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = builder.load(
        builder.gep(_address(context, builder, signature, arguments, 1), [_INT32(lane)])
    )
    is_used = builder.icmp_signed(">=", place, place.type(0))
    return is_used, builder.gep(array.data, [builder.select(is_used, place, place.type(0))])


def _vector_of(context: Any, builder: Any, lanes: Lanes, value_in: Callable[[int], Any]) -> Any:
    vector = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    for lane in range(lanes.width):
        vector = builder.insert_element(vector, value_in(lane), _INT32(lane))
    return vector


@intrinsic(prefer_literal=True)
def gather(_typing: Any, array: Any, places: Any, offset: Any, width: Any) -> Any:
    """The float64 elements at `width` places from `offset` on; zero for a negative place."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def value_in(lane: int) -> Any:
            is_used, address = _listed(context, builder, signature, arguments, lane)
            return builder.select(is_used, builder.load(address), ir.DoubleType()(0))

        return _vector_of(context, builder, lanes, value_in)

    return lanes(array, places, offset, width), generate


@intrinsic
def scatter(_typing: Any, array: Any, places: Any, offset: Any, vector: Any) -> Any:
    """The reverse of `gather`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane in range(vector.width):
            is_used, address = _listed(context, builder, signature, arguments, lane)
            with builder.if_then(is_used, likely=True):
                builder.store(builder.extract_element(arguments[3], _INT32(lane)), address)

    return types.void(array, places, offset, vector), generate


def _of_column(context: Any, builder: Any, signature: Any, arguments: Any, at: int) -> Any:
    """For the arguments (array, columns, offset, step): the address at `step` times a column."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    column = builder.gep(_address(context, builder, signature, arguments, 1), [_INT32(at)])
    place = builder.zext(builder.load(column), ir.IntType(64))
    return builder.gep(
        array.data, [builder.mul(place, place.type(signature.args[3].literal_value))]
    )


@intrinsic(prefer_literal=True)
def gather_firsts(
    _typing: Any, array: Any, columns: Any, offset: Any, step: Any, width: Any
) -> Any:
    """The first of the `step` elements of each of `width` unsigned columns from `offset` on."""
    if not all(isinstance(one, types.IntegerLiteral) for one in (step, width)):
        return None
    lanes = Lanes(width.literal_value, array.dtype.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = partial(_of_column, context, builder, signature, arguments)
        return _vector_of(context, builder, lanes, lambda lane: builder.load(address(lane)))

    return lanes(array, columns, offset, step, width), generate


@intrinsic(prefer_literal=True)
def add_to_lasts(
    _typing: Any, array: Any, columns: Any, offset: Any, step: Any, vector: Any
) -> Any:
    """Add the lanes to the last of those elements."""
    if not isinstance(step, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane in range(vector.width):
            first = _of_column(context, builder, signature, arguments, lane)
            address = builder.gep(first, [_INT32(step.literal_value - 1)])
            value = builder.extract_element(arguments[4], _INT32(lane))
            builder.store(builder.fadd(builder.load(address), value), address)

    return types.void(array, columns, offset, step, vector), generate


def _prefetch(builder: Any, address: Any) -> None:
    address = builder.bitcast(address, cgutils.voidptr_t)
    read, second_level, data = _INT32(0), _INT32(2), _INT32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, read, second_level, data])


@intrinsic(prefer_literal=True)
def prefetch_run(_typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """`prefetch` for each line of `width` elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first = _address(context, builder, signature, arguments)
        for step in range(0, width.literal_value, _line_of(array).literal_value):
            _prefetch(builder, builder.gep(first, [_INT32(step)]))

    return types.void(array, offset, width), generate


@intrinsic
def prefetch(_typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. An offset past the end is harmless.

    It goes to the second-level cache, which can wait for more lines at once than the first.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _prefetch(builder, _address(context, builder, signature, arguments))

    return types.void(array, offset), generate


def _runs(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
    """Vector pointers for the arguments (array, offset, array, offset, width)."""
    kind = ir.VectorType(
        context.get_data_type(signature.args[0].dtype), signature.args[4].literal_value
    )
    for first in (0, 2):
        yield builder.bitcast(
            _address(context, builder, signature, arguments, first), kind.as_pointer()
        )


@intrinsic(prefer_literal=True)
def lower_to(_typing: Any, into: Any, at: Any, source: Any, offset: Any, width: Any) -> Any:
    """Lower a run of unsigned integers to another run, wherever that is less."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, other = _runs(context, builder, signature, arguments)
        old, new = builder.load(target, align=1), builder.load(other, align=1)
        builder.store(
            builder.select(builder.icmp_unsigned("<", new, old), new, old), target, align=1
        )

    return types.void(into, at, source, offset, width), generate


@intrinsic(prefer_literal=True)
def count_equal(_typing: Any, left: Any, at: Any, right: Any, offset: Any, width: Any) -> Any:
    """In how many places two runs of fewer than 64 integers agree."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = [builder.load(run, align=1) for run in _runs(context, builder, signature, arguments)]
        mask = builder.bitcast(builder.icmp_unsigned("==", *pair), ir.IntType(width.literal_value))
        return builder.ctpop(builder.zext(mask, ir.IntType(64)))

    return types.int64(left, at, right, offset, width), generate
