"""Our shuffle beside Dask's peer-to-peer one, on two workers: the same records, sorted by time.

python benchmarks/shuffle.py
"""

import dask.dataframe as dd
import numpy as np
import pandas as pd
from cluster import median_run
from distributed import wait
from measure import publish
from meter import workers

from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import deliver, take
from riskset.pipelines.execution.parts import Parts

PARTITIONS, ROWS, DAYS = 20, 250_000, 3650


def records(seed):
    """As wide as the registry's records."""
    rng = np.random.default_rng(seed)
    fields = {"time": rng.random(ROWS) * DAYS, "place": np.arange(ROWS), "bmi": rng.random(ROWS)}
    fields |= {"stratum": np.zeros(ROWS, np.int32), "cause": np.zeros(ROWS, np.int16)}
    return fields | {f"code{j}": rng.integers(256, size=ROWS, dtype=np.uint8) for j in range(6)}


def target(time, blocks):
    return (time * (blocks / DAYS)).astype(np.int64)


def ours(blocks):
    routed = Deferred(records, Parts(range(PARTITIONS))).then(
        lambda own: (own, target(own["time"], blocks))
    )
    found = deliver(
        [routed],
        blocks,
        lambda own: take(own, np.argsort(own["time"])),
        nbytes=36 * ROWS * PARTITIONS,
    )
    assert found.sum(lambda own: own["time"].size) == ROWS * PARTITIONS


def dasks(blocks):
    def table(seed):
        own = records(seed)
        return pd.DataFrame(own | {"_partitions": target(own["time"], blocks)}, copy=False)

    frame = dd.from_map(table, range(PARTITIONS), meta=table(0)[:0], enforce_metadata=False)
    moved = frame.shuffle(
        "_partitions", npartitions=blocks, shuffle_method="p2p", ignore_index=True
    )
    found = moved.map_partitions(pd.DataFrame.sort_values, "time").persist()
    wait(found)
    assert len(found) == ROWS * PARTITIONS


if __name__ == "__main__":
    lines = []
    with workers(2, "10GB"):
        for blocks in (20, 200):
            for name, job in (("riskset", ours), ("Dask", dasks)):
                meter, _ = median_run(lambda job=job, blocks=blocks: job(blocks), 3)
                costs = f"{meter.seconds:.2f} s", f"{meter.cpu:.2f} s", sum(meter.tasks)
                lines.append([name, blocks, *costs])
    publish("shuffle", ["Shuffle", "Blocks", "Time", "Driver's CPU", "Tasks"], lines)
