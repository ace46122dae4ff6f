"""Passing a named tuple of arrays as one pointer.

numba passes a tuple by value, as every field of every array in it. For a sweep's scratch space that
is about two hundred values in each call, and compiling those took longer than all the arithmetic.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, models, register_model


class _ReferenceType(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target})")


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        pointer = manager.lookup(numba_type.target).get_value_type().as_pointer()
        super().__init__(manager, numba_type, pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, reference: Any, name: str) -> Any:
        field = reference.target[reference.target.fields.index(name)]
        return _ReferenceType(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_ReferenceType)
def _read_field(context: Any, builder: Any, reference: Any, pointer: Any, name: str) -> Any:
    """Load a field; one that is itself a named tuple stays a reference."""
    position = reference.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, position)
    if isinstance(reference.target[position], types.BaseNamedTuple):
        return address
    return builder.load(address)


@intrinsic
def refer_to(typing_context: Any, named_tuple: Any) -> Any:
    """Return a reference with the tuple's fields, which lasts until the calling kernel returns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = cgutils.alloca_once(builder, values[0].type)
        builder.store(values[0], pointer)
        return pointer

    return _ReferenceType(named_tuple)(named_tuple), emit
