"""Per-part values that are too large to keep, and are made again in each task that uses them."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from riskset.pipelines.execution.parts import Parts

T = TypeVar("T")
U = TypeVar("U")


class Deferred(Generic[T]):
    """`function(*arguments)` on every part, not yet run. An argument may be deferred too."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments

    def then(self, function: Callable[..., U], *arguments: Any) -> "Deferred[U]":
        """`function(value, *arguments)`, in the same task."""
        return Deferred(function, self, *arguments)

    def flatten(self) -> tuple[Parts[Any], list[Any]]:
        """A plan per part and its arguments, for `evaluate`."""
        leaves: list[Any] = []
        plan = self._plan(leaves)
        count = next(len(leaf) for leaf in leaves if isinstance(leaf, Parts))
        return Parts([plan] * count), leaves

    def keep(self) -> Parts[T]:
        """The values, left where they are computed."""
        plans, leaves = self.flatten()
        return plans.map(evaluate, *leaves)

    def stream(self) -> Iterator[T]:
        """The values, brought here one after another."""
        plans, leaves = self.flatten()
        return plans.stream(evaluate, *leaves)

    def sum(self) -> T:
        """The sum of the values in part order."""
        plans, leaves = self.flatten()
        return plans.sum(evaluate, *leaves)

    def _plan(self, leaves: list[Any]) -> tuple[Any, ...]:
        steps: list[Any] = []
        for argument in self.arguments:
            if isinstance(argument, Deferred):
                steps.append(argument._plan(leaves))
            else:
                steps.append(len(leaves))
                leaves.append(argument)
        return self.function, steps


def evaluate(plan: tuple[Any, ...], *leaves: Any) -> Any:
    """Run one part's plan."""
    return _evaluate(plan, leaves)


def _evaluate(plan: tuple[Any, ...], leaves: tuple[Any, ...]) -> Any:
    function, steps = plan
    return function(*[leaves[s] if type(s) is int else _evaluate(s, leaves) for s in steps])
