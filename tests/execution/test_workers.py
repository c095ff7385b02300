"""Real worker processes that are short of memory, are killed, or are restarted."""

import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import riskset
from riskset.pipelines.execution.exchange import exchange
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import watching

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1200MB",
            local_directory=tmp_path_factory.mktemp("scratch"),
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
        ) as running,
        Client(running) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return riskset.simulate(30_000, terms=3, seed=2, out=tmp_path_factory.mktemp("c") / "rows")


def pids(client):
    return sorted(client.run(os.getpid).values())


def test_more_than_the_workers_hold_is_shuffled_and_read_again(client):
    before, count, size = pids(client), 310, 2**20  # Each worker's half exceeds its limit.
    made = Parts(range(count)).map(lambda i: np.full(size, float(i)))
    moved = exchange(
        made, lambda v: ({"v": v}, (np.arange(size) % 2 + int(v[0])) % count), count, dict
    )
    expected = [size // 2 * (i + (i - 1) % count) for i in range(count)]
    assert moved.collect(lambda records: records["v"].sum()) == expected
    assert made.sum(np.sum) == size * sum(range(count))
    assert pids(client) == before


def fitted(cohort):
    found = riskset.fine_gray(cohort, "x1 + x2 + x3", 1).dataset
    return np.concatenate(
        [found[name].values.ravel() for name in found.data_vars if "coef" in name]
    )


@pytest.mark.parametrize("moment", ["Sorting", "Newton steps"])
def test_a_killed_worker_changes_no_bit(client, folder, moment):
    expected = fitted(riskset.Cohort(folder, block_rows=2000))
    client.wait_for_workers(2)
    waiting = [pids(client)[0]]

    def kill_in_the_next_task(stage, done, total):
        if stage == moment and waiting and (done or moment == "Sorting"):
            client.register_plugin(dying(waiting.pop(), "receive" if moment == "Sorting" else ""))

    before = pids(client)
    with watching(kill_in_the_next_task):
        found = fitted(riskset.Cohort(folder, block_rows=2000))
    client.wait_for_workers(2)
    assert pids(client) != before
    assert_array_equal(found, expected)


def dying(pid, name):
    from distributed import WorkerPlugin

    class Plugin(WorkerPlugin):
        def transition(self, key, start, finish, **options):
            if finish == "executing" and os.getpid() == pid and name in key[0]:
                os.kill(pid, signal.SIGKILL)

    return Plugin()


def test_a_cohort_outlives_a_restart_of_its_cluster(client, folder):
    cohort = riskset.Cohort(folder)
    expected = fitted(cohort)
    client.restart()
    assert_array_equal(fitted(cohort), expected)
