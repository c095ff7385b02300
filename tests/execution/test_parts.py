import time

import numpy as np
import pytest
from distributed import Client

from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import deliver
from riskset.pipelines.execution.parts import Parts, itself, meanwhile
from riskset.pipelines.execution.progress import report, watching


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def shuffled(sources, targets, **options):
    values = np.arange(3000)
    routed = Deferred(lambda v: ({"v": v}, v * 7 % targets), Parts(np.array_split(values, sources)))
    found = deliver([routed], targets, lambda records: records["v"], **options).gather()
    assert [list(part) for part in found] == [
        list(values[values * 7 % targets == t]) for t in range(targets)
    ]


SHUFFLES = [(1, 1), (3, 24), (30, 25), (7, 600), (40, 7)]


@pytest.mark.parametrize(("sources", "targets"), SHUFFLES)
def test_the_shuffle_delivers_every_record_in_order(sources, targets):
    shuffled(sources, targets)


@pytest.mark.parametrize(("sources", "targets"), SHUFFLES)
@pytest.mark.parametrize("fan", [2, 3, 24])
def test_so_it_does_on_a_cluster_in_stages_and_waves(on_many_threads, sources, targets, fan):
    shuffled(sources, targets, fan=fan, nbytes=2**31 if sources == 40 else 1)


def test_a_round_costs_a_task_a_thread_however_many_items(on_many_threads):
    for count in (20, 2000):
        before = tasks_run(on_many_threads)
        pairs = Parts(range(count)).map(divmod, 7)
        assert pairs.pick(1).sum(itself) == sum(i % 7 for i in range(count))
        assert tasks_run(on_many_threads) - before == 2 * 9


def test_a_sum_has_the_same_bits_on_any_number_of_threads(many_threads, cluster):
    values = np.random.default_rng(0).lognormal(0, 8, (101, 50))
    here = Parts(values).sum(itself)
    assert (here != np.cumsum(values, axis=0)[-1]).any()
    for address in (many_threads, cluster):
        with Client(address):
            assert (Parts(values).sum(itself) == here).all()


def test_an_error_reaches_the_caller_through_later_rounds_and_no_log(on_many_threads):
    def refuse(i):
        raise DataError("Refused.", "patient-17")

    with pytest.raises(DataError, match="patient-17"):
        Parts(range(20)).map(refuse).map(itself).gather()
    assert "patient-17" not in str(on_many_threads.get_worker_logs())


def test_a_long_pass_says_how_much_is_left(on_many_threads):
    heard = []
    with watching(lambda *words: heard.append(words)):
        report("Sorting")
        Parts([0.1] * 9 * 46).collect(time.sleep)
    stage, done, total = heard[-1]
    assert stage == "Sorting, blocks" and 0 < done < total == 9 * 46


def test_work_started_meanwhile_gives_its_value_or_its_error():
    found = meanwhile(Parts(range(5)).collect, lambda value: meanwhile(pow, value, 2)())
    failed = meanwhile(divmod, 1, 0)
    assert Parts(range(3)).collect(abs) == [0, 1, 2]
    assert found() == [0, 1, 4, 9, 16]
    with pytest.raises(ZeroDivisionError):
        failed()
