"""A vector of eight floats for numba, with ordinary arithmetic.

Kernels written with it read like scalar code and always compile to vector
instructions: LLVM maps the type to whatever registers the processor has. Each
lane's result depends on that lane's inputs alone.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from .compiler import Compiled, inlined
from .views import ViewType, address, assemble

WIDTH = 8
Lanes = Any  # for annotations: such values exist only in compiled code

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)
_INDICES = ir.VectorType(_INT32, WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_lanes = _LanesType()


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Allocate so that no vector straddles two cache lines."""
    size = math.prod(shape)
    buffer = np.zeros(size + WIDTH)
    skip = -buffer.ctypes.data % (8 * WIDTH) // 8
    return buffer[skip : skip + size].reshape(shape)


def _repeated(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _vectors(builder: Any, values: Any) -> list[Any]:
    """Repeat across the lanes whichever of the values are scalars."""
    return [value if value.type == _FLOATS else _repeated(builder, value) for value in values]


def _operands(*kinds: Any) -> list[Any]:
    """Give the types for a signature, which makes numba convert any scalars to floats."""
    return [kind if kind == _lanes else types.float64 for kind in kinds]


def _define(function: Any, arity: int, emit: Compiled) -> None:
    """Teach numba `function` for any mix of vectors and scalars with a vector in it."""

    def result_type(*kinds: Any) -> Any:
        numeric = all(kind == _lanes or isinstance(kind, types.Number) for kind in kinds)
        return _lanes(*_operands(*kinds)) if numeric and _lanes in kinds else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(builder, values))

    if arity == 1:
        type_callable(function)(lambda context: lambda a: result_type(a))
        lower_builtin(function, _LanesType)(lower)
    else:
        type_callable(function)(lambda context: lambda a, b: result_type(a, b))
        lower_builtin(function, _LanesType, _LanesType)(lower)
        lower_builtin(function, _LanesType, types.Number)(lower)
        lower_builtin(function, types.Number, _LanesType)(lower)


def _arithmetic(name: str) -> Compiled:
    # "contract" lets a product and a sum fuse; nothing is reordered.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Compiled:
    # A mask is a vector of ones and zeros, so a product of masks means "and".
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _FLOATS)


def _extreme(symbol: str) -> Compiled:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


def _library(name: str) -> Compiled:
    def emit(builder: Any, a: Any) -> Any:
        signature = ir.FunctionType(_FLOATS, [_FLOATS])
        function = builder.module.declare_intrinsic(f"llvm.{name}.v{WIDTH}f64", fnty=signature)
        return builder.call(function, [a])

    return emit


for _operator, _name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _operator), 2, _arithmetic(_name))
    _define(getattr(operator, "i" + _operator), 2, _arithmetic(_name))
for _operator, _name in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _operator), 2, _comparison(_name))
_define(min, 2, _extreme("<"))
_define(max, 2, _extreme(">"))
_define(abs, 1, _library("fabs"))
_define(math.sqrt, 1, _library("sqrt"))
_define(math.log, 1, _library("log"))


def _vector_address(builder: Any, kinds: Any, values: Any, layout: Any = _FLOATS) -> Any:
    """Point at the eight elements of a view that start at an index."""
    return builder.bitcast(address(builder, kinds, values, WIDTH), layout.as_pointer())


@intrinsic
def get(typing_context: Any, array: Any, index: Any) -> Any:
    """Load ``array[index]`` from a view: a last axis of lanes, or one number for every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if len(index) == array.ndim:
            return _repeated(builder, builder.load(address(builder, signature.args, values)))
        return builder.load(_vector_address(builder, signature.args, values), align=8)

    return (_lanes(array, index), emit) if isinstance(array, ViewType) else None


@intrinsic
def put(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector, or one number for every lane, along a view's last axis at `index`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (vector,) = _vectors(builder, values[2:])
        builder.store(vector, _vector_address(builder, signature.args, values), align=8)

    signature = types.none(array, index, *_operands(value))
    return (signature, emit) if isinstance(array, ViewType) else None


@intrinsic
def gather(typing_context: Any, array: Any, rows: Any, first: Any, column: Any, count: Any) -> Any:
    """Load `count` vectors, with ``array[rows[first + lane], column + i]`` in the i-th.

    `count` is a constant. Each row is read in one piece, and the pieces are transposed.
    An `array` that is not a matrix must have one element for each row.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None
    size = count.literal_value

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def shuffle(a: Any, b: Any, order: range) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(order))(list(order)))

        indices = address(builder, signature.args[1:], values[1:])
        piece = ir.VectorType(ir.DoubleType(), size).as_pointer()
        pieces = []
        for lane in range(WIDTH):
            row = builder.load(builder.gep(indices, [_INT32(lane)]))
            width = None if array.ndim == 2 else 1
            start = address(builder, (array, rows.dtype), (values[0], row), width)
            start = builder.bitcast(builder.gep(start, [values[3]]), piece)
            pieces.append(builder.load(start, align=8))
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [shuffle(a, b, range(2 * a.type.count)) for a, b in pairs]
        vectors = [shuffle(pieces[0], pieces[0], range(i, size * WIDTH, size)) for i in range(size)]
        return assemble(builder, context.get_value_type(signature.return_type), vectors)

    return types.UniTuple(_lanes, size)(array, rows, types.intp, types.intp, count), emit


@intrinsic
def above(typing_context: Any, values: Any, first: Any, limit: Any) -> Any:
    """Return one bit for each of eight indices from `first` on: whether it exceeds `limit`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        eight = builder.load(_vector_address(builder, signature.args, arguments, _INDICES), align=4)
        flags = builder.icmp_unsigned(">", eight, _repeated(builder, arguments[2]))
        return builder.bitcast(flags, ir.IntType(WIDTH))

    return types.uint8(values, types.uint64, types.uint32), emit


@intrinsic
def put_indices(typing_context: Any, out: Any, place: Any, first: Any, table: Any, row: Any) -> Any:
    """Store `first` plus each of the eight indices in ``table[row]``, from ``out[place]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = _vector_address(builder, signature.args[3:], values[3:], _INDICES)
        indices = builder.add(_repeated(builder, values[2]), builder.load(source, align=4))
        builder.store(indices, _vector_address(builder, signature.args, values, _INDICES), align=4)

    return types.none(out, types.uint64, types.uint32, table, types.uint64), emit


@intrinsic
def fill(typing_context: Any, value: Any) -> Any:
    """Repeat a number across the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _vectors(builder, values)[0]

    return _lanes(*_operands(value)), emit


@intrinsic
def where(typing_context: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane, as `numpy.where` does."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags, a, b = _vectors(builder, values)
        return builder.select(builder.fcmp_ordered("!=", flags, _FLOATS(None)), a, b)

    return _lanes(*_operands(mask, chosen, otherwise)), emit


@intrinsic
def pick(typing_context: Any, vector: Any, lane: Any) -> Any:
    """Read one lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(vector, lane), emit


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """Sum the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _INT32(i)) for i in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(vector), emit


@intrinsic
def _add_to_exponent(typing_context: Any, vector: Any, shifted: Any) -> Any:
    """Multiply by two to the integer held in the low bits of `shifted`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits, power = (builder.bitcast(value, _INTEGERS) for value in values)
        power = builder.shl(power, _INTEGERS([52] * WIDTH))
        return builder.bitcast(builder.add(bits, power), _FLOATS)

    return _lanes(vector, shifted), emit


# 2**120 is far beyond any usable weight, and small enough that products of such weights,
# which the moments need, cannot overflow.
_EXPONENT_LIMIT = 120.0
LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2**52  # adding this rounds to an integer
_POWER = tuple(  # 2**x on [-1/2, 1/2], good to a few units in the last place
    np.polynomial.Chebyshev.interpolate(np.exp2, 10, domain=[-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@inlined
def exp2(x: Lanes) -> Lanes:
    """Raise 2 to a power, saturating rather than overflowing; libm's does not vectorise."""
    x = min(max(x, -_EXPONENT_LIMIT), _EXPONENT_LIMIT)
    shifted = x + _ROUNDER
    rest = x - (shifted - _ROUNDER)
    # Even and odd terms apart make two short chains, which the processor overlaps.
    c = _POWER
    square = rest * rest
    even = (((c[10] * square + c[8]) * square + c[6]) * square + c[4]) * square + c[2]
    odd = (((c[9] * square + c[7]) * square + c[5]) * square + c[3]) * square + c[1]
    return _add_to_exponent(odd * rest + (even * square + c[0]), shifted)
