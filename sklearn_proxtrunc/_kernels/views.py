"""Arrays as the kernels see them: an address and a shape.

numba's own array has seven fields and a reference count, which it updates, atomically, as the array
passes between functions. A sweep hands some thirty arrays to its helpers at every step, so that
would slow both the sweep and its compilation. A kernel therefore calls `view` on its arguments,
which its caller keeps alive.

A view has a `shape` and a `len`, and takes integer indices, which must not be negative.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

_INDEX = ir.IntType(types.intp.bitwidth)
_DATA, _SHAPE = range(2)


class ViewType(types.Type):
    """numba's type for a view of a C-ordered array."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(name=f"View({dtype}, {ndim})")


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("shape", shape)])


make_attribute_wrapper(ViewType, "shape", "shape")


def assemble(builder: Any, layout: Any, members: list[Any]) -> Any:
    """Build a tuple or a structure of the LLVM type `layout`."""
    whole = layout(ir.Undefined)
    for position, member in enumerate(members):
        whole = builder.insert_value(whole, member, position)
    return whole


def _widened(builder: Any, kind: Any, value: Any) -> Any:
    return builder.sext(value, _INDEX) if kind.signed else builder.zext(value, _INDEX)


def _items(index: Any) -> tuple[Any, ...]:
    """List the types in an index, which is one item or a tuple."""
    return tuple(index) if isinstance(index, types.BaseTuple) else (index,)


def address(builder: Any, kinds: Any, values: Any, width: int | None = None) -> Any:
    """Point at the first element of ``view[index]``; `kinds` and `values` start with those two.

    `width` is the length of the last axis, if the index stops short of it and it is a constant.
    """
    kind, index_kind = kinds[:2]
    array, index = values[:2]
    items = _items(index_kind)
    offset = None
    for axis in range(kind.ndim):
        if offset is not None:
            known = width and axis >= len(items)
            length = _INDEX(width) if known else builder.extract_value(array, [_SHAPE, axis])
            offset = builder.mul(offset, length)
        if axis < len(items):
            in_tuple = isinstance(index_kind, types.BaseTuple)
            item = builder.extract_value(index, axis) if in_tuple else index
            item = _widened(builder, items[axis], item)
            offset = item if offset is None else builder.add(offset, item)
    return builder.gep(builder.extract_value(array, _DATA), [offset])


def _viewed_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_viewed_type(one) for one in kind], kind.instance_class)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError(f"Kernels take only C-ordered arrays, not {kind}.")
        return ViewType(kind.dtype, kind.ndim)
    return kind


@intrinsic
def view(typing_context: Any, source: Any) -> Any:
    """View an array, or all the arrays in a named tuple. The view does not keep them alive."""

    def convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.BaseNamedTuple):
            members = [
                convert(context, builder, member, builder.extract_value(value, position))
                for position, member in enumerate(kind)
            ]
        elif isinstance(kind, types.Array):
            array = cgutils.create_struct_proxy(kind)(context, builder, value=value)
            members = [array.data, array.shape]
        else:
            return value
        return assemble(builder, context.get_value_type(_viewed_type(kind)), members)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return convert(context, builder, source, values[0])

    return _viewed_type(source)(source), emit


@intrinsic
def stretch(typing_context: Any, array: Any, start: Any, count: Any) -> Any:
    """View ``array[start:start + count]``, which must lie within the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        moved = builder.insert_value(values[0], address(builder, signature.args, values), _DATA)
        return builder.insert_value(moved, values[2], [_SHAPE, 0])

    return array(array, types.intp, types.intp), emit


@type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda array: types.intp if isinstance(array, ViewType) else None


@lower_builtin(len, ViewType)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], [_SHAPE, 0])


def _indexed_type(array: Any, index: Any) -> Any:
    """Give the type of ``array[index]``: an element, or a view of the remaining axes."""
    items = _items(index)
    if not isinstance(array, ViewType) or not all(isinstance(i, types.Integer) for i in items):
        return None
    left = array.ndim - len(items)
    return None if left < 0 else ViewType(array.dtype, left) if left else array.dtype


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return _indexed_type


@lower_builtin(operator.getitem, ViewType, types.Any)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = address(builder, signature.args, values)
    result = signature.return_type
    if result == types.boolean:  # a byte in memory, and a bit in a register
        return builder.trunc(builder.load(pointer), ir.IntType(1))
    if not isinstance(result, ViewType):
        return builder.load(pointer)
    axes = range(signature.args[0].ndim)[-result.ndim :]
    lengths = [builder.extract_value(values[0], [_SHAPE, axis]) for axis in axes]
    shape = assemble(builder, ir.ArrayType(_INDEX, result.ndim), lengths)
    return assemble(builder, context.get_value_type(result), [pointer, shape])


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    def result_type(array: Any, index: Any, value: Any) -> Any:
        element = _indexed_type(array, index)
        # With the element's type in the signature, numba converts the value to it.
        return types.none(array, index, element) if isinstance(element, types.Number) else None

    return result_type


@lower_builtin(operator.setitem, ViewType, types.Any, types.Number)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> None:
    builder.store(values[2], address(builder, signature.args, values))
