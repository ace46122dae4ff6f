"""Pickling as versioned plain data, so that private classes stay free to change."""

import types
from collections.abc import Mapping
from typing import Any

from .._utils.typing import State
from .format_1 import upgrade_format_1
from .format_2 import upgrade_format_2
from .format_3 import upgrade_format_3
from .format_4 import upgrade_format_4
from .format_5 import upgrade_format_5
from .frames import pack_frames, unpack_frames

# Raise this whenever a class's stored state changes, and add a module with the step.
FORMAT = 6


class Stored:
    """A class whose pickles hold only built-in types, arrays and other published classes."""

    def _pack(self) -> State:
        """Return the attributes, with any private object turned into plain data."""
        return dict(vars(self))

    def _unpack(self, state: State) -> None:
        """Take the attributes back from what `_pack` returned."""
        vars(self).update(state)

    def __getstate__(self) -> State:
        return {"sklearn_proxtrunc_format": FORMAT, "state": pack_frames(self._pack())}

    def __setstate__(self, stored: State) -> None:
        # The first format was the bare attributes, with no number.
        version = stored.get("sklearn_proxtrunc_format", 1)
        if version > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored by a newer version of sklearn-proxtrunc, "
                f"in format {version}; this version reads formats up to {FORMAT}. Upgrade the "
                "package to open it."
            )
        if version == 1:
            state = upgrade_format_1(type(self), stored)
        else:
            state = unpack_frames(stored["state"])
        if version <= 2:
            state = upgrade_format_2(type(self), state)
        if version <= 3:
            state = upgrade_format_3(type(self), state)
        if version <= 4:
            state = upgrade_format_4(type(self), state)
        if version <= 5:
            state = upgrade_format_5(type(self), state)
        self._unpack(state)


def publish(namespace: Mapping[str, Any]) -> None:
    """Make pickles name classes and functions as the package does, not by their modules."""
    for name, value in namespace.items():
        if isinstance(value, type | types.FunctionType):
            value.__module__ = namespace["__name__"]
            value.__qualname__ = name
