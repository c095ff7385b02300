"""The manual's examples run as they are printed."""

import shlex
import shutil
import sys

import docx
import pandas as pd
import pytest
from docs.pages import ROOT, blocks, having
from ruamel.yaml import YAML

from riskset.flows.cli.main import invoke
from riskset.flows.config.load import load_config
from riskset.pipelines.results.variables import VARIABLES

TUTORIAL = "docs/tutorial.md"
# What a part of a config is completed with.
CONFIG = {
    "cohort": {"source": "data/mgus2", "censored": "censored"},
    "store": "runs",
    "times": [12, 60, 120],
    "profiles": [{"age": 70, "sex": "F"}],
    "analyses": {"cox": {"model": "cause_specific_cox", "formula": "age + sex"}},
}
yaml = YAML(typ="safe")


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """What a reader has after the README's first run: data/, configs/ and runs/mgus."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("data", "configs"):
        shutil.copytree(ROOT / name, folder / name)
    example = folder / "configs" / "example.yaml"
    yaml.dump(yaml.load(example) | {"dask": {"workers": 0}}, example)
    assert invoke(["run", str(example), "--no-prefect", "--quiet"]) == 0
    return folder


@pytest.fixture
def folder(checkout, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(checkout, tmp_path, dirs_exist_ok=True))
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def execute(page, block, namespace):
    # Blank lines in front make a traceback point into the page.
    exec(compile("\n" * (block.line - 1) + block.text, ROOT / page, "exec"), namespace)


@pytest.mark.parametrize("page", [page for page in having("python") if page != TUTORIAL])
def test_python_examples_run(page, folder, request, capsys):
    namespace = {}
    request.addfinalizer(lambda: VARIABLES.pop("rate", None))  # The example of a new model adds it.
    for block in blocks(page):
        if block.file:
            (folder / block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            execute(page, block, namespace)
        elif block.language == "text" and page == "README.md":
            assert capsys.readouterr().out.split() == block.text.split()


@pytest.mark.filterwarnings("error::riskset.RisksetWarning")
def test_the_tutorial_gives_what_it_shows(folder, capsys):
    namespace = {}
    for block in blocks(TUTORIAL):
        printed = capsys.readouterr().out
        if block.file:
            (folder / block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            execute(TUTORIAL, block, namespace)
        elif block.language == "sh":
            for program, *arguments in map(shlex.split, block.text.splitlines()):
                assert program == "riskset"
                assert invoke(arguments) == 0, capsys.readouterr().err
        else:
            assert printed.split() == block.text.split(), f"line {block.line}:\n{printed}"

    assert (folder / "incidence.pdf").read_bytes().startswith(b"%PDF")
    for name in ("baseline.docx", "ratios.docx", "released/tables.docx"):
        assert docx.Document(folder / name).tables
    assert len(list(folder.glob("runs/tutorial/*/report.html"))) == 1
    # The new patient A is the second profile, so both routes must give one answer.
    from_shell = pd.read_csv("risks.csv").set_index(["id", "cause", "time"]).cif["A"]
    from_python = namespace["risks"].cif.sel(profile=1).to_series()
    assert from_shell.to_dict() == pytest.approx(from_python.to_dict())


@pytest.mark.parametrize("page", having("yaml"))
def test_configs_and_their_parts_load(page, tmp_path):
    for block in blocks(page):
        if block.language != "yaml":
            continue
        shown = yaml.load(block.text) or {}
        if any(isinstance(value, dict) and "model" in value for value in shown.values()):
            shown = {"analyses": shown}
        path = tmp_path / f"line-{block.line}.yaml"
        if {"cohort", "store", "analyses"} <= shown.keys():
            path.write_text(block.text, encoding="utf-8")
        else:
            yaml.dump(CONFIG | shown, path)
        assert set(load_config(path).analyses) == set((CONFIG | shown)["analyses"])
