"""Whoever watches a run: the terminal, Prefect, or both."""

from collections.abc import Callable


class Observer:
    """A watcher that does the steps and shows nothing."""

    def step(self, name: str, work: Callable[[], None]) -> None:
        """Do one step of the run."""
        work()

    def progress(self, stage: str, done: int, total: int | None) -> None:
        """Hear how far the step has come."""

    def note(self, text: str) -> None:
        """Hear something that holds no value from the data."""
