"""What a workload is, and how one side of it is timed."""

import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

PEERS = Path(__file__).parent / "peers"


class Timed(NamedTuple):
    """A peer's time from data in memory to the result, and that result as a flat array."""

    seconds: float
    answer: np.ndarray
    name: str = ""  # where it is one of several


@dataclass(frozen=True)
class Workload:
    """One line of the table.

    `data(scale)` makes the input, with `scale` times the rows; it is not timed. `run(data)` is
    riskset, from that input to a flat answer. `peer(data)` gives the peer's time and its answer in
    the same order, or None where it is not installed. The two must agree within `tolerance`, as a
    share of the largest value. `floor(data)` gives the bytes that any method must stream, and the
    floating-point operations that it cannot avoid.
    """

    name: str
    title: str
    peer_name: str
    target: float
    goal: float
    data: Callable[[float], Any]
    run: Callable[[Any], np.ndarray]
    peer: Callable[[Any], Timed | None]
    tolerance: float
    floor: Callable[[Any], tuple[float, float]] | None = None


def timed(function: Callable[[], Any]) -> Timed:
    """Time a Python peer."""
    start = time.perf_counter()
    answer = function()
    return Timed(time.perf_counter() - start, np.ravel(answer))


def fastest(peers: dict[str, Callable[[Any], Timed | None]]) -> Callable[[Any], Timed | None]:
    """A peer that runs all of `peers` that are installed, and is the fastest of them."""

    def peer(data: Any) -> Timed | None:
        found = [own._replace(name=name) for name, run in peers.items() if (own := run(data))]
        return min(found, key=lambda own: own.seconds, default=None)

    return peer


@cache
def has_r_package(package: str) -> bool:
    """Whether R and `package` are installed."""
    if not shutil.which("Rscript"):
        return False
    check = f"quit(status = !requireNamespace('{package}', quietly = TRUE))"
    return subprocess.run(["Rscript", "-e", check], capture_output=True).returncode == 0


def run_r(package: str, script: str, tables: dict[str, pd.DataFrame], **settings) -> Timed | None:
    """Run peers/`script` on numeric `tables`; peers/bridge.R is its side of the exchange."""
    if not has_r_package(package):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, table in tables.items():
            (folder / f"{name}.names").write_text("\n".join(table.columns) + "\n")
            table.to_numpy(float).ravel("F").tofile(folder / f"{name}.values")
        lines = (f"{name} <- {json.dumps(value)}\n" for name, value in settings.items())
        (folder / "settings.R").write_text("".join(lines))
        command = ["Rscript", "-e", f"source('{PEERS / 'bridge.R'}'); source('{PEERS / script}')"]
        ran = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if ran.returncode:
            raise RuntimeError(f"{package} failed:\n{ran.stderr}")
        result = np.fromfile(folder / "result")
    return Timed(result[0], result[1:])
