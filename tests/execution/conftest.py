import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="module")
def many_threads():
    """Three workers of three threads, in this process: many shards for little cost."""
    with (
        LocalCluster(
            n_workers=3,
            threads_per_worker=3,
            processes=False,
            memory_limit=0,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
        ) as running,
        Client(running, set_as_default=False) as client,
    ):
        yield client.scheduler.address


@pytest.fixture
def on_many_threads(many_threads):
    with Client(many_threads) as client:
        yield client
