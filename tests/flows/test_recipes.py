"""What the recipes in deploy/ must give the tools that run them."""

import re
import runpy
import sys
import types
from copy import deepcopy
from pathlib import Path

import dask
import pytest
from ruamel.yaml import YAML

DEPLOY = Path(__file__).parents[2] / "deploy"


def documents(name):
    return list(YAML(typ="safe").load_all(DEPLOY / name))


def test_slurm_workers_get_a_key_and_are_not_awaited_for_ever(project, monkeypatch):
    asked = {}

    class Queue:
        """A stand-in for SLURM, whose jobs never start."""

        def __init__(self, security, **options):
            asked.update(security.get_tls_config_for_role("worker"))

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

        def scale(self, jobs):
            pass

        def wait_for_workers(self, count, timeout):
            raise TimeoutError

    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=Queue))
    project.set(dask={"tls": {"ca": "ca.pem", "cert": "both.pem"}})
    recipe = runpy.run_path(str(DEPLOY / "slurm.py"))
    own = {"distributed.scheduler": deepcopy(dask.config.get("distributed.scheduler"))}
    with dask.config.set(own), pytest.raises(SystemExit, match="did not start"):
        recipe["main"](str(project.config), 1)
    assert asked["key"] == asked["cert"] == str(project.folder / "both.pem")


def test_the_kubernetes_operator_finds_its_http_port():
    scheduler = documents("kubernetes.yaml")[0]["spec"]["scheduler"]
    [container] = scheduler["spec"]["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    targets = {port["name"]: port["targetPort"] for port in scheduler["service"]["ports"]}
    assert f"--dashboard-address=:{ports[targets['http-dashboard']]}" in container["args"]
    assert {"name": "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES", "value": "[]"} in container["env"]


def test_the_image_is_built_once_from_the_tested_versions():
    services = documents("compose.yaml")[0]["services"].values()
    assert sum("build" in service for service in services) == 1
    assert len({service["image"] for service in services}) == 1
    image = (DEPLOY / "Dockerfile").read_text()
    copied = [name for line in re.findall(r"^COPY (.*) ", image, re.M) for name in line.split()]
    assert all((DEPLOY.parent / name).exists() for name in copied)
    assert re.search(r"--constraint /tmp/riskset/(\S+)", image)[1] in copied
