"""Values by item that are too large to keep, and are made again in each task that uses them."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from riskset.pipelines.execution.parts import Parts, add

T = TypeVar("T")
U = TypeVar("U")


class _Step(NamedTuple):
    """A call, whose arguments are leaves (from 0 up) or the results of steps (from -1 down)."""

    function: Callable[..., Any]
    arguments: list[int]


class Deferred(Generic[T]):
    """`function(*arguments)` for every item, not yet run. An argument may be deferred too.

    A task makes each value once, so only a value that has one use may be changed in place.
    """

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments

    def then(self, function: Callable[..., U], *arguments: Any) -> "Deferred[U]":
        """`function(value, *arguments)`, in the same task."""
        return Deferred(function, self, *arguments)

    def fused(self) -> tuple[Parts[Any], Callable[..., T], list[Any]]:
        """The same as one call of `map`: its `Parts`, its function and its other arguments."""
        leaves: list[Any] = [self._first_parts()]
        steps: dict[Deferred[Any], _Step] = {}
        self._plan(leaves, steps)
        return leaves[0], _Fused(list(steps.values())), leaves[1:]

    def keep(self) -> Parts[T]:
        """The values, left where they are computed."""
        parts, function, others = self.fused()
        return parts.map(function, *others)

    def collect(self) -> list[T]:
        """The values, brought here."""
        parts, function, others = self.fused()
        return parts.collect(function, *others)

    def stream(self) -> Iterator[T]:
        """The values, brought here one after another."""
        parts, function, others = self.fused()
        return parts.stream(function, *others)

    def reduce(self, join: Callable[[T, T], T]) -> T:
        """The values, joined as by `Parts.reduce`."""
        parts, function, others = self.fused()
        return parts.reduce(join, function, *others)

    def sum(self) -> T:
        """The sum of the values."""
        return self.reduce(add)

    def _first_parts(self) -> Any:
        for each in self.arguments:
            found = each._first_parts() if isinstance(each, Deferred) else each
            if isinstance(found, Parts):
                return found
        return None

    def _plan(self, leaves: list[Any], steps: dict["Deferred[Any]", _Step]) -> int:
        if self not in steps:
            places = [
                each._plan(leaves, steps) if isinstance(each, Deferred) else _leaf(each, leaves)
                for each in self.arguments
            ]
            steps[self] = _Step(self.function, places)
        return -1 - list(steps).index(self)


def _leaf(value: Any, leaves: list[Any]) -> int:
    # Each leaf once, so that a spilled item is read once.
    place = next((i for i, leaf in enumerate(leaves) if leaf is value), len(leaves))
    leaves[place : place + 1] = [value]
    return place


class _Fused:
    """Nested calls as one function of their leaves."""

    def __init__(self, steps: list[_Step]) -> None:
        self.steps, self.named_after = steps, steps[-1].function
        self.last_use = {place: i for i, step in enumerate(steps) for place in step.arguments}

    def __call__(self, *leaves: Any) -> Any:
        values = dict(enumerate(leaves))
        for i, (function, places) in enumerate(self.steps):
            values[-1 - i] = function(*[values[place] for place in places])
            for place in places:
                if self.last_use[place] == i:
                    values.pop(place, None)
        return values[-len(self.steps)]
