"""What the caller sees: progress on the standard error, and results on the standard output."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from riskset.flows.run.observer import Observer
from riskset.pipelines.execution.progress import watching

_SECONDS_BETWEEN_LINES = 30


def say(text: str = "", *, aside: bool = False) -> None:
    """Print `text`, as an aside to the standard error. A label cannot steer the terminal."""
    stream = sys.stderr if aside else sys.stdout
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text), file=stream, flush=True)


def say_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print `rows` in aligned columns."""
    lines = [header, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(map(str.ljust, line, widths)).rstrip())


def _time_left(seconds: float) -> str:
    if seconds < 5:
        return ""
    return (
        f", about {seconds:.0f} s left"
        if seconds < 120
        else f", about {seconds / 60:,.0f} min left"
    )


class Terminal(Observer):
    """A live bar on a terminal; in a pipe or a file, a line for each stage."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self.bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        self.prefix = self.stage = ""
        self.printed, self.began = 0.0, (0.0, 0)
        self.open = ExitStack()

    def __enter__(self) -> Self:
        self.open.enter_context(watching(self.progress))
        if not self.bar.disable:
            self.open.enter_context(self.bar)
        return self

    def __exit__(self, *exception: object) -> None:
        self.open.close()

    def step(self, name: str, work: Callable[[], None]) -> None:
        """Do the step, with its name before each stage."""
        self.prefix = f"{name}: "
        try:
            work()
        finally:
            self.prefix = ""

    def progress(self, stage: str, done: int, total: int | None) -> None:
        """Show the stage, and how long the rest of it will take at its pace so far."""
        stage = self.prefix + stage
        text = f"{stage}, {done:,} of {total:,}" if total else f"{stage}, {done}" if done else stage
        is_new, self.stage = stage != self.stage, stage
        if is_new:
            self.began = time.monotonic(), done
            for task in self.bar.task_ids:
                self.bar.remove_task(task)
            self.bar.add_task(text, total=total)
        elif total and self.began[1] < done < total:
            pace = (time.monotonic() - self.began[0]) / (done - self.began[1])
            text += _time_left(pace * (total - done))
        self.bar.update(self.bar.task_ids[0], description=text, completed=done, total=total)
        due = is_new or time.monotonic() > self.printed + _SECONDS_BETWEEN_LINES
        if self.bar.disable and due:
            self.printed = time.monotonic()
            say(text, aside=True)

    def note(self, text: str) -> None:
        """Print the note."""
        say(text, aside=True)
