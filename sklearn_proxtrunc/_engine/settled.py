"""The choices that all the imputations of one analysis must share."""

from collections.abc import Callable
from typing import Any, TypeVar

_Choice = TypeVar("_Choice")


class StartAgain(Exception):
    """A later imputation has changed a choice, so the earlier ones must be analysed again."""


class Settled:
    """Choices such as a horizon, which every imputation's analysis makes in the same order."""

    def __init__(self) -> None:
        self._choices: list[Any] = []
        self._next = 0

    def rewind(self) -> None:
        """Begin the next imputation."""
        self._next = 0

    def as_first(self, choose: Callable[[], _Choice]) -> _Choice:
        """Make a choice for the first imputation, and repeat it for the others."""
        if self._next == len(self._choices):
            self._choices.append(choose())
        choice: _Choice = self._choices[self._next]
        self._next += 1
        return choice

    def largest(self, value: float) -> float:
        """Return the largest value that any imputation needs."""
        if value <= (settled := self.as_first(lambda: value)):
            return settled
        # The later choices rested on the smaller value.
        self._choices[self._next - 1 :] = [value]
        raise StartAgain


class Unshared(Settled):
    """The choices of an analysis of one table, which need not be remembered."""

    def as_first(self, choose: Callable[[], _Choice]) -> _Choice:
        """Make the choice."""
        return choose()
