import httpx
import psutil
import pytest
from pydantic import ValidationError

from riskset.flows.cli.terminal import Terminal
from riskset.flows.config.schema import Dask
from riskset.flows.run.cluster import running_cluster


def test_the_dashboard_is_on_loopback_and_shows_no_logs(free_port):
    port = free_port()
    with running_cluster(Dask(workers=1, threads=1, dashboard=port)):
        listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
        assert ("127.0.0.1", port) in listening
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as web:
            assert "Bokeh" in web.get("/status").text
            assert web.get("/info/main/logs.html").status_code == 404
            upgrade = {"Upgrade": "websocket", "Connection": "Upgrade"}
            foreign = web.get("/status/ws", headers=upgrade | {"Origin": "http://other.invalid"})
            assert foreign.status_code == 403


@pytest.mark.parametrize("others", [{"workers": 0}, {"scheduler": "tcp://127.0.0.1:1"}])
def test_only_a_cluster_that_the_run_starts_has_one(others):
    with pytest.raises(ValidationError, match="dashboard"):
        Dask(dashboard=8787, **others)


def test_progress_says_how_long_the_rest_will_take(capsys):
    terminal = Terminal()
    terminal.progress("Sorting, blocks", 100, 1000)
    terminal.began, terminal.printed = (terminal.began[0] - 60, 100), terminal.printed - 60
    terminal.progress("Sorting, blocks", 200, 1000)
    assert "200 of 1,000, about 8 min left" in capsys.readouterr().err
