"""What a user waits for on small work: imports, compilation, and the start of a run."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import publish, seconds

import riskset

EXAMPLE = Path(__file__).parent.parent / "configs" / "example.yaml"
COMMAND = Path(sys.executable).with_name("riskset")
FIRST_FIT = "import riskset as r; r.fine_gray(r.Cohort(r.simulate(1000, terms=2)), 'x1 + x2', 1)"


def process(*command, repeats=3, **variables):
    environment = os.environ | variables
    return seconds(
        lambda: subprocess.run(command, check=True, capture_output=True, env=environment), repeats
    )


def script(cache):
    return process(sys.executable, "-c", FIRST_FIT, repeats=1, NUMBA_CACHE_DIR=cache)


def example(*flags):
    def once():
        with tempfile.TemporaryDirectory() as store:  # A new one, or the run would be skipped.
            return process(COMMAND, "run", EXAMPLE, "--store", store, *flags, repeats=1)

    return sorted(once() for _ in range(3))[1]


def small_fit():
    table = riskset.simulate(1000, terms=5)
    formula = " + ".join(table.columns[2:])
    return seconds(lambda: riskset.fine_gray(riskset.Cohort(table), formula, 1), 51)


def main():
    python = sys.executable, "-c"
    with tempfile.TemporaryDirectory() as scratch:
        caches = [str(Path(scratch) / name) for name in "abc"]
        waits = {
            "`import riskset`": process(*python, "import riskset"),
            "`riskset --help`": process(COMMAND, "--help"),
            "A script with one fit, first after an install": sorted(map(script, caches))[1],
            "That script again": sorted(map(script, caches))[1],
            "A further fit, of 1,000 × 5": small_fit(),
            "`riskset run` of the example, with `--no-prefect`": example("--no-prefect"),
            "The same on an embedded Prefect server": example(),
        }
    rows = [[what, f"{time:.{2 if time < 10 else 3}g} s"] for what, time in waits.items()]
    publish("waits", ["What", "Time"], rows)


if __name__ == "__main__":
    main()
