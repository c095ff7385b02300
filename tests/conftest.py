import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ.update(
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
    MPLBACKEND="Agg",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture
def mgus2():
    return pd.read_parquet(ROOT / "data" / "mgus2")


@pytest.fixture
def melanoma():
    return pd.read_csv(ROOT / "tests" / "data" / "melanoma.csv")


@pytest.fixture
def bmt():
    return pd.read_csv(ROOT / "tests" / "data" / "bmt.csv")


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback, shared by all tests."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
    ) as running:
        yield running


@pytest.fixture
def on_cluster(cluster):
    """A client of the shared cluster, active until the test ends."""
    from distributed import Client

    with Client(cluster) as client:
        yield client
