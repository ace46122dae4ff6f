"""An attribute that is computed on first use."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

_Value_co = TypeVar("_Value_co", covariant=True)


class lazy(Generic[_Value_co]):
    """Do as `functools.cached_property` does, but with no lock.

    Before Python 3.12 that takes one lock for all instances, so replicates in threads would queue.
    """

    def __init__(self, compute: Callable[[Any], _Value_co]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Value_co:
        if instance is None:
            return cast(_Value_co, self)
        value = self._compute(instance)
        vars(instance)[self._compute.__name__] = value
        return value
