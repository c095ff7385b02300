"""What a job costs on a local cluster: time, the driver's CPU, tasks, bytes and memory."""

import time
from contextlib import ExitStack

import numpy as np
import psutil
from measure import peak_memory, resident

from riskset.flows.config.schema import Dask
from riskset.flows.run.cluster import running_cluster
from riskset.pipelines.execution.tasks import active_client


def workers(count, memory_limit):
    """The cluster that `riskset run` starts, with one thread a worker. 0 gives local threads."""
    return running_cluster(Dask(workers=count, threads=1, memory_limit=memory_limit))


def _counts(dask_worker):
    received = sum(entry["total"] for entry in dask_worker.transfer_incoming_log)
    return dask_worker.state.executed_count, received


def _by_worker():
    client = active_client()
    return dict(sorted(client.run(_counts).items())) if client else {}


class Meter:
    """`cpu` is that of this process, which also runs the scheduler.

    With `memory`, it also watches the `driver` and the largest `worker`, which costs some CPU.
    """

    def __init__(self, memory=False):
        self.memory, self.open = memory, ExitStack()

    def __enter__(self):
        self.before = _by_worker()
        if self.memory:
            children = psutil.Process().children()
            self.driver = self.open.enter_context(peak_memory(resident, 0.1))
            self.worker = self.open.enter_context(
                peak_memory(lambda: max(each.memory_info().rss for each in children), 0.2)
            )
        self.start = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *error):
        self.seconds, self.cpu = np.subtract((time.perf_counter(), time.process_time()), self.start)
        self.open.close()
        after = _by_worker()
        assert after.keys() == self.before.keys(), "A worker was lost."
        gained = np.subtract([*after.values()], [*self.before.values()]).reshape(-1, 2)
        self.tasks, self.received = gained.T.astype(int).tolist()
