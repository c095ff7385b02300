"""How long work tells a listener where it stands, and keeps finished batches for a rerun."""

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

Listener = Callable[[str, int, int | None], None]
Checkpoints = MutableMapping[str, dict[str, Any]]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_stage: ContextVar[str] = ContextVar("stage")
_checkpoints: ContextVar[Checkpoints | None] = ContextVar("checkpoints", default=None)


@contextmanager
def watching(listener: Listener | None, checkpoints: Checkpoints | None = None) -> Iterator[None]:
    """Send progress to `listener`, and keep each farmed batch's arrays in `checkpoints`.

    `checkpoints` must belong to one analysis of one cohort: its keys only number the batches.
    """
    tokens = _listener.set(listener), _checkpoints.set(checkpoints), _stage.set("Reading")
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _checkpoints.reset(tokens[1])
        _stage.reset(tokens[2])


def report(stage: str, done: int = 0, total: int | None = None) -> None:
    """Say that `done` steps of `stage` are over. `stage` holds no value from the data."""
    if listener := _listener.get():
        _stage.set(f"{stage} {done + 1}" if done or total else stage)
        listener(stage, done, total)


def pass_listener() -> Callable[[int, int], None] | None:
    """What to tell how far a long pass over the blocks has come, if anyone is watching."""
    listener = _listener.get()
    return listener and partial(listener, f"{_stage.get()}, blocks")


def checkpoints() -> Checkpoints:
    """Where finished batches are kept: a throwaway, unless someone is watching."""
    kept = _checkpoints.get()
    return {} if kept is None else kept
