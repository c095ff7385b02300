"""The example configs and the notebooks, run in a copy of the repository's folders."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import riskset
from riskset.flows.cli.main import invoke
from riskset.flows.config.load import load_config
from riskset.pipelines.models import MODELS

ROOT = Path(__file__).parents[2]
CONFIGS = sorted(path.name for path in (ROOT / "configs").glob("*.yaml"))

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("configs", "data", "notebooks"):
        shutil.copytree(ROOT / name, folder / name)
    return folder


def run(config):
    """The store of `config`, after a run without worker processes."""
    lines = [line for line in config.read_text().splitlines() if not line.startswith("dask:")]
    config.write_text("\n".join([*lines, "dask: {workers: 0}"]))
    assert invoke(["run", str(config), "--no-prefect", "--quiet"]) == 0
    return Path(load_config(config).store)


def cells(path):
    found = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in found if cell["cell_type"] == "code"]


@pytest.fixture
def execute(checkout, monkeypatch):
    monkeypatch.chdir(checkout / "notebooks")

    def execute(name):
        names = {}
        for cell in cells(Path(f"{name}.ipynb")):
            exec(compile("".join(cell["source"]), f"{name}, {cell['id']}", "exec"), names)
            pyplot.close("all")
        return names

    return execute


def test_every_model_has_an_example():
    configs = [load_config(ROOT / "configs" / name) for name in CONFIGS]
    assert {each.model for config in configs for each in config.analyses.values()} == set(MODELS)


@pytest.mark.parametrize("name", CONFIGS)
def test_a_config_runs_and_each_analysis_has_its_table_plot_and_methods(checkout, name):
    store = run(checkout / "configs" / name)
    tree = riskset.open_run(store)
    page = (store / tree.attrs["run"] / "report.html").read_text("utf-8")
    sections = [part.split("</section>")[0] for part in page.split('<section id="analysis-')[1:]]
    assert len(sections) == len(tree.children)
    for section in sections:
        assert "<table>" in section and "<img" in section
        assert "could not be shown" not in section
        assert len(section.split("<h3>Methods</h3>")[1]) > 60


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_show_their_outputs_and_no_local_path(path):
    outputs = [output for cell in cells(path) for output in cell["outputs"]]
    assert all(cell["execution_count"] for cell in cells(path))
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output for output in outputs if output["output_type"] == "error"]
    assert not re.search(r'["\s](/tmp|/home|/root|/Users)/|site-packages', path.read_text("utf-8"))


def test_the_tour_runs_and_what_it_says_of_age_is_true(execute):
    found = execute("tour")
    fine_gray, age = found["fine_gray"].dataset, {"cause": "progression", "term": "age"}
    assert fine_gray.coef.sel(age) < 0 < found["cox"].dataset.coef.sel(age)
    assert fine_gray.proportionality_p.sel(age) < 0.01
    np.testing.assert_allclose(found["again"].cif, found["risks"].cif)


def test_a_run_is_read_without_riskset(checkout, execute):
    run(checkout / "configs" / "example.yaml")
    found = execute("read-a-run")
    assert "riskset" not in str(cells(Path("read-a-run.ipynb")))
    assert found["risks"].cif.shape == (2, 3)


def test_refits_are_compared(execute, monkeypatch):
    spawn = subprocess.run

    def in_this_process(command, **options):
        if Path(command[0]).name != "riskset":
            return spawn(command, **options)
        assert invoke(list(map(str, command[1:]))) == 0
        return None

    monkeypatch.setattr(subprocess, "run", in_this_process)
    found = execute("compare-refits")
    assert found["changes"]["rows"] == [692, 1384]
    assert (found["cif"].diff("run") != 0).all()
