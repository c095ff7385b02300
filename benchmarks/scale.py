"""Fine-Gray with standard errors on a cohort larger than memory: two workers of 3 GB, from Parquet.

    python benchmarks/scale.py [ROWS]

It needs about 400 bytes of temporary disk for each row.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from measure import peak_memory, publish
from workloads.hazards import EFFECTS

import riskset
from riskset.flows.config.schema import Dask
from riskset.flows.run.cluster import running_cluster
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import watching


class Meter:
    """Time, rounds and bytes, by stage. A round is a wait for the results of every block."""

    def __init__(self):
        self.stages, self.rounds = {}, 0
        self.stage, self.mark = "Checking", self.now()
        gather, stream = Parts.gather, Parts.stream

        def gathered(parts):
            self.rounds += any(hasattr(item, "client") for item in parts.items)
            return gather(parts)

        def streamed(parts, *arguments):
            rounds = self.rounds
            yield from stream(parts, *arguments)
            self.rounds = rounds + (self.rounds > rounds)

        Parts.gather, Parts.stream = gathered, streamed

    def now(self):
        # All of a local cluster's traffic, between workers and to the driver, is on loopback.
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        return np.array([time.perf_counter(), sent, self.rounds])

    def __call__(self, stage, done=0, total=None):
        mark, self.mark = self.mark, self.now()
        self.stages.setdefault(self.stage, []).append(self.mark - mark)
        self.stage = stage
        print(f"{stage} {done or ''}", flush=True)


def largest_process():
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return max(process.memory_info().rss for process in family)


def main(rows):
    with (
        tempfile.TemporaryDirectory() as scratch,
        running_cluster(Dask(workers=2, threads=1, memory_limit="3GB")),
    ):
        folder = riskset.simulate(rows, terms=20, days=True, seed=1, out=Path(scratch) / "cohort")
        formula, meter = " + ".join(f"x{j + 1}" for j in range(20)), Meter()
        with watching(meter), peak_memory(largest_process, 0.5) as peak:
            found = riskset.fine_gray(riskset.Cohort(folder), formula, 1).dataset.squeeze()
        meter("Done")
    errors = np.abs(found.coef - np.tile(EFFECTS, 2))
    lines = [
        [stage, len(costs), f"{total[0]:.0f} s", f"{total[1] / 1e6:,.0f} MB", f"{total[2]:.0f}"]
        for stage, costs in meter.stages.items()
        if (total := np.sum(costs, axis=0)).any()
    ]
    minutes = sum(np.sum(costs, axis=0)[0] for costs in meter.stages.values()) / 60
    publish(
        "scale",
        ["Stage", "Steps", "Time", "Bytes moved", "Rounds"],
        lines,
        f"{rows:,} rows took **{minutes:.1f} minutes**, and no process passed "
        f"{peak.bytes / 1e9:.1f} GB. The estimates are within {errors.max().item():.4f} of the "
        "simulated effects.",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50_000_000)
