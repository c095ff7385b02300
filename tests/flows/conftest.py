import hashlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest
import xarray as xr

from riskset.flows.cli.main import invoke

HERE = Path(__file__).parent
ROOT = HERE.parent.parent


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Project:
    """A folder with a copy of mgus2 and a config, as a user has."""

    def __init__(self, folder, capsys, environment):
        self.folder, self.capsys, self.environment = folder, capsys, environment
        self.cohort = Path(shutil.copytree(ROOT / "data" / "mgus2", folder / "cohort"))
        self.config = folder / "config.yaml"
        self.store = folder / "runs"
        self.settings = {
            "cohort": {"source": "cohort", "censored": "censored", "id": "id"},
            "store": "runs",
            "times": [60, 120],
            "profiles": [{"age": 60, "sex": "F"}, {"age": 75, "sex": "M"}],
            "analyses": {"main": self.fine_gray()},
            "dask": {"workers": 0},
        }
        self.set()

    @staticmethod
    def fine_gray(**keys):
        return {"model": "fine_gray", "formula": "age + sex", "cause": "progression", **keys}

    def set(self, *, cohort=(), **keys):
        self.settings["cohort"].update(cohort)
        self.settings.update(keys)
        self.config.write_text(json.dumps(self.settings, indent=1))

    def command(self, *arguments):
        self.capsys.readouterr()
        return Result(invoke(list(map(str, arguments))), *self.capsys.readouterr())

    def run(self, *arguments):
        return self.command("run", self.config, "--no-prefect", *arguments)

    def python(self, *arguments, prefix=(), **environment):
        """Run Python in a process of its own."""
        done = subprocess.run(
            [*prefix, sys.executable, *map(str, arguments)],
            env=self.environment | environment,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=600,
        )
        return Result(done.returncode, done.stdout, done.stderr)

    def latest(self):
        return (self.store / "latest").read_text().strip()

    def results(self, store=None):
        """The latest run, read by xarray alone."""
        store = store or self.store
        run = (store / "latest").read_text().strip()
        return xr.open_datatree(store / run / "results.zarr", engine="zarr")

    def snapshot(self, folder=None):
        return {
            path: path.is_file() and hashlib.sha256(path.read_bytes()).digest()
            for path in (folder or self.store).rglob("*")
        }


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For new processes: no Prefect or AWS settings of the developer's, and only loopback."""
    home = tmp_path_factory.mktemp("home")
    clean = {
        k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "AWS_", "DO_NOT"))
    }
    return clean | {
        "PYTHONPATH": str(HERE / "guard"),
        "BEYOND_LOOPBACK": str(home / "beyond-loopback"),
        "PREFECT_HOME": str(home / "prefect"),
        "no_proxy": "127.0.0.1",
        "NO_PROXY": "127.0.0.1",
    }


@pytest.fixture
def project(tmp_path, capsys, environment):
    yield Project(tmp_path, capsys, environment)
    notes = Path(environment["BEYOND_LOOPBACK"])
    reached = notes.read_text() if notes.exists() else ""
    notes.unlink(missing_ok=True)
    assert not reached


@pytest.fixture(scope="session")
def free_port():
    def find():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            return listener.getsockname()[1]

    return find


@pytest.fixture(scope="session")
def wait_until():
    def wait(condition, seconds=300):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.1)
        return found

    return wait
