"""Runs against real servers on loopback: a TLS cluster, Prefect, and S3."""

import json
import re
import shutil
import sqlite3
import ssl
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
from ruamel.yaml import YAML

import riskset
from riskset.flows.run import cluster

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[2] / "deploy"
RISKSET = "-m", "riskset.flows.cli"
MARKER = "Zq7PatientMarker"


class Deployed:
    def __init__(self, folder):
        self.folder = folder
        self.dask = YAML(typ="safe").load(folder / "dask.yaml")["dask"] | {"timeout": 120}
        self.environment = dict(
            re.findall(r"export (\w+)=(.*)", (folder / "client.env").read_text())
        )
        trust = ssl.create_default_context(cafile=folder / "ca.pem")
        self.api = httpx.Client(
            base_url=self.environment["PREFECT_API_URL"], verify=trust, trust_env=False, timeout=60
        )
        self.secret = tuple(self.environment["PREFECT_API_AUTH_STRING"].split(":"))

    def states(self, kind):
        runs = self.api.post(f"/{kind}_runs/filter", json={}, auth=self.secret).json()
        return {(run["name"], run["state_type"]) for run in runs}

    def everything_kept(self):
        database = self.folder / "prefect" / "prefect.db"
        with closing(sqlite3.connect(database, timeout=60)) as connection:
            rows = "\n".join(connection.iterdump())
        return rows + "".join(log.read_text() for log in self.folder.glob("*.log"))


@pytest.fixture(scope="module")
def deployed(tmp_path_factory, environment, free_port):
    folder = tmp_path_factory.mktemp("deployed")
    settings = {
        "PYTHON": sys.executable,
        "SCHEDULER_PORT": str(free_port()),
        "PREFECT_PORT": str(free_port()),
        "WORKERS": "2",
        "THREADS": "1",
        "MEMORY_LIMIT": "3GB",
        "START_SECONDS": "400",
    }
    script = ["bash", DEPLOY / "cluster.sh"]
    try:
        start = [*script, "start", folder, "127.0.0.1", "127.0.0.1"]
        subprocess.run(start, env=environment | settings, check=True)
        services = [psutil.Process(int(file.read_text())) for file in folder.glob("*.pid")]
        running = Deployed(folder)
        with closing(running.api):
            yield running
        services += [child for service in services for child in service.children(recursive=True)]
        assert listening(services) == {"127.0.0.1"}
    finally:
        subprocess.run([*script, "stop", folder], check=True)
    _, alive = psutil.wait_procs(services, timeout=10)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
    assert not (folder / "riskset-scratch").exists()


def listening(processes):
    return {c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"}


def test_the_flow_runs_on_a_tls_cluster_of_two_workers(project, deployed, wait_until):
    project.set(dask=deployed.dask, profiles="cohort", cohort={"block_rows": 400})
    result = project.python(*RISKSET, "run", project.config, **deployed.environment)
    assert result.status == 0, result.err
    assert "INFO" not in result.err

    cohort = riskset.Cohort(project.cohort, censored="censored")
    expected = riskset.fine_gray(cohort, "age + sex", "progression").predict(cohort, [60, 120])
    np.testing.assert_allclose(project.results()["main"].cif, expected.cif, rtol=1e-10)
    assert ("config", "COMPLETED") in deployed.states("flow")
    steps = {(step, "COMPLETED") for step in ("check", "main", "publish")}
    wait_until(lambda: steps <= deployed.states("task"))
    assert deployed.api.post("/flow_runs/filter", json={}).status_code == 401


THREE_FAULTS = f"""
import sys
from riskset.flows.run import analysis
from riskset.flows.cli.main import invoke

def quote_a_cell(*arguments, **options):
    try:
        float("{MARKER}")
    except ValueError as error:
        raise KeyError("{MARKER}") from error

statuses = [invoke(["run", "stray.yaml"]), invoke(["run", "config.yaml"])]
analysis.AnalysisRun._cube = quote_a_cell
print(statuses + [invoke(["run", "config.yaml", "--cohort", "cohort"])])
"""


def test_a_patient_value_reaches_the_caller_alone(project, deployed, mgus2, wait_until):
    stray = mgus2.astype({"age": object})
    stray.loc[5, "age"] = MARKER
    stray.to_csv(project.folder / "stray.csv", index=False)
    mgus2.replace({"status": {"progression": MARKER}}).to_parquet(project.folder / "codes.parquet")
    project.set(dask=deployed.dask, cohort={"source": "stray.csv"})
    shutil.copy(project.config, project.folder / "stray.yaml")
    project.set(cohort={"source": "codes.parquet"})

    result = project.python("-c", THREE_FAULTS, **deployed.environment)
    assert result.out == "[2, 2, 1]\n", result.err
    assert [MARKER in told for told in result.err.split("\nError: ")[1:]] == [True] * 3
    wait_until(lambda: ("main", "FAILED") in deployed.states("task"))
    kept = deployed.everything_kept()
    assert "`cause` must be a code of `status`" in kept
    assert "KeyError at" in kept
    assert MARKER not in kept


def test_a_cluster_that_cannot_be_used_is_explained(project, deployed, free_port, monkeypatch):
    def told(**dask):
        project.set(dask=dask)
        result = project.run()
        assert (result.status, project.store.exists()) == (2, False)
        return result.err

    nowhere = f"tcp://127.0.0.1:{free_port()}"
    assert "Check that it is running" in told(scheduler=nowhere, timeout=0.5)
    assert "certificates under `dask.tls`" in told(scheduler=deployed.dask["scheduler"])
    monkeypatch.setattr(cluster, "__version__", "99.0")
    assert f"run '{riskset.__version__}'. Install riskset 99.0" in told(**deployed.dask)
    monkeypatch.setattr(cluster, "_version_probe", lambda: lambda: None)
    assert "riskset is not installed on 'tls://" in told(**deployed.dask)


def test_a_schedule_fires_twice_and_finds_a_new_partition(project, wait_until):
    aside = shutil.move(project.cohort / "part-3.parquet", project.folder)
    project.set(schedule={"interval": 5})
    log, scratch = project.folder / "serve.log", project.folder / "tmp"
    scratch.mkdir()
    quick = {"PREFECT_RUNNER_POLL_FREQUENCY": "2", "TMPDIR": str(scratch)}
    with log.open("w") as output:
        command = [sys.executable, *RISKSET, "serve", project.config]
        serving = psutil.Popen(
            command, env=project.environment | quick, stdout=output, stderr=output
        )

    def rows_stored():
        assert serving.poll() is None, log.read_text()
        return (project.store / "latest").exists() and project.results()["main"].attrs["n_rows"]

    try:
        wait_until(lambda: rows_stored() == 1038, 500)
        shutil.move(aside, project.cohort)
        [url] = re.findall(r"through (\S+/api)", log.read_text())
        assert httpx.post(f"{url}/flow_runs/filter", trust_env=False, timeout=60).status_code == 401
        [server] = [p for p in serving.children() if "riskset.flows.run.server" in p.cmdline()]
        assert listening([serving, server]) == {"127.0.0.1"}
        wait_until(lambda: rows_stored() == 1384)
    finally:
        serving.terminate()
        serving.wait(120)
    moved = json.loads(project.results().attrs["changes"])["analyses"]["main"]
    assert moved["rows"] == [1038, 1384]
    assert not server.is_running()
    assert not list(scratch.glob("riskset-*"))


ON_S3 = """
import fsspec, riskset
from riskset.flows.cli.main import invoke

s3 = fsspec.filesystem("s3")
s3.mkdir("hospital")
s3.put("cohort", "hospital/cohort", recursive=True)
assert invoke(["run", "config.yaml", "--no-prefect"]) == 0
assert invoke(["run", "more.yaml", "--no-prefect"]) == 0
riskset.load_fit("s3://hospital/runs", "main").save("s3://hospital/saved")
assert riskset.load_fit("s3://hospital/saved").dataset.attrs["n_rows"] == 1384
s3.invalidate_cache()
s3.get("hospital/runs", "runs", recursive=True)
"""


def test_cohort_and_store_on_s3(project, free_port):
    from moto.server import ThreadedMotoServer

    port = free_port()
    dummies = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(project.folder / "absent"),
        "AWS_SHARED_CREDENTIALS_FILE": str(project.folder / "absent"),
    }
    main = project.fine_gray(profiles="cohort")
    project.set(cohort={"source": "s3://hospital/cohort"}, store="s3://hospital/runs", keep=1)
    project.set(analyses={"main": main, "added": project.fine_gray(formula="age")})
    shutil.copy(project.config, project.folder / "more.yaml")
    project.set(analyses={"main": main}, dask={"workers": 1})
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    try:
        result = project.python("-c", ON_S3, **dummies)
    finally:
        server.stop()
    assert result.status == 0, result.err

    tree = project.results()
    cohort = riskset.Cohort(project.cohort, censored="censored")
    expected = riskset.fine_gray(cohort, "age + sex", "progression").predict(cohort, [60, 120])
    np.testing.assert_allclose(tree["main"].cif, expected.cif, rtol=1e-10)
    assert json.loads(tree.attrs["timings"])["reused"] == ["main"]
    assert len(list(project.store.iterdir())) == 2
    written = b"".join(path.read_bytes() for path in project.store.rglob("*") if path.is_file())
    assert b"dummy-" not in written + str(result).encode()


def test_the_recipes_parse_and_name_a_real_flow():
    recipes = {path.name: list(YAML(typ="safe").load_all(path)) for path in DEPLOY.glob("*.yaml")}
    [deployment] = recipes["prefect.yaml"][0]["deployments"]
    module, _, name = deployment["entrypoint"].rpartition(".")
    source = (DEPLOY.parent / f"{module.removeprefix('riskset.').replace('.', '/')}.py").read_text()
    [parameter] = deployment["parameters"]
    assert re.search(rf"@flow.*\ndef {name}\(\s*{parameter}:", source)
