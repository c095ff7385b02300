"""Values by item that are too large to keep, and are made again in each task that uses them."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from riskset.pipelines.execution.parts import Parts, add

T = TypeVar("T")
U = TypeVar("U")


class Deferred(Generic[T]):
    """`function(*arguments)` for every item, not yet run. An argument may be deferred too."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments

    def then(self, function: Callable[..., U], *arguments: Any) -> "Deferred[U]":
        """`function(value, *arguments)`, in the same task."""
        return Deferred(function, self, *arguments)

    def fused(self) -> tuple[Parts[Any], Callable[..., T], list[Any]]:
        """The same as one call of `map`: its `Parts`, its function and its other arguments."""
        leaves: list[Any] = [self._first_parts()]
        return leaves[0], _Fused(self._plan(leaves)), leaves[1:]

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

    def _plan(self, leaves: list[Any]) -> tuple[Any, ...]:
        steps: list[Any] = []
        for argument in self.arguments:
            if isinstance(argument, Deferred):
                steps.append(argument._plan(leaves))
                continue
            # Each leaf once, so that a spilled item is read once.
            place = next((i for i, leaf in enumerate(leaves) if leaf is argument), len(leaves))
            leaves[place : place + 1] = [argument]
            steps.append(place)
        return self.function, steps


class _Fused:
    """Nested calls as one function of their leaves."""

    def __init__(self, plan: tuple[Any, ...]) -> None:
        self.plan, self.named_after = plan, plan[0]

    def __call__(self, *leaves: Any) -> Any:
        return _evaluate(self.plan, leaves)


def _evaluate(plan: tuple[Any, ...], leaves: tuple[Any, ...]) -> Any:
    function, steps = plan
    return function(*[leaves[s] if type(s) is int else _evaluate(s, leaves) for s in steps])
