import json
import os
import re
import shutil
import subprocess
from base64 import b64decode
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import riskset
from riskset.flows.cli.main import invoke
from riskset.flows.report import figures, render_report

SCRIPT = "</td><script>document.title='broken'</script>"
IMAGE = "\"><img src=x onerror=document.title='broken'>"
ODD = "${{7*7}}$ 死亡 &amp;"
TAGS = "html head meta title style body header h1 h2 h3 p nav a main section ul li b dl dt dd div"
TAGS += " table caption thead tbody tr th td small br figure figcaption img footer ol code"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text.append(text)

    def check_inert(self):
        assert {tag for tag, _ in self.tags} <= set(TAGS.split())
        for _, attributes in self.tags:
            assert not any(name.startswith("on") for name in attributes)
            assert attributes.get("href", "#").startswith("#")
            assert attributes.get("src", "data:").startswith("data:")
        assert {SCRIPT, ODD} <= set(self.text)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Two runs of a growing cohort whose labels look like markup."""
    folder = tmp_path_factory.mktemp("report")
    table = pd.read_parquet(Path(__file__).parents[2] / "data" / "mgus2")
    table["id"] = "patient-" + table.id.astype(str)
    table["sex"] = table.sex.map({"F": "!", "M": IMAGE})
    table["status"] = table.status.map({"death": SCRIPT, "progression": ODD, "censored": "no"})
    analyses = {"cox": {"model": "cause_specific_cox", "formula": "sex + hgb"}}
    config = {
        "cohort": {"source": "cohort.parquet", "censored": "no", "id": "id", "missing": "drop"},
        "store": "runs",
        "times": [60, 120],
        "profiles": "cohort",
        "analyses": analyses,
        "dask": {"workers": 0},
    }
    for rows in (700, len(table)):
        table[:rows].to_parquet(folder / "cohort.parquet")
        (folder / "config.yaml").write_text(json.dumps(config))
        assert invoke(["run", str(folder / "config.yaml"), "--no-prefect", "--quiet"]) == 0
        analyses["curves"] = {"model": "aalen_johansen", "by": "sex", "profiles": None}
    return folder / "runs"


@pytest.fixture(scope="module")
def path(store):
    return store / (store / "latest").read_text().strip() / "report.html"


@pytest.fixture(scope="module")
def html(path):
    return path.read_text("utf-8")


def test_labels_stay_text_in_the_page_and_in_its_plots(html):
    page = Page(html)
    page.check_inert()
    images = [b64decode(own["src"].split(",")[1]) for tag, own in page.tags if tag == "img"]
    assert len(images) == 6
    for image in images:
        assert not [e for e in ElementTree.fromstring(image).iter() if e.tag.endswith("script")]
    assert ODD in "".join(ElementTree.fromstring(images[3]).itertext())


def test_the_page_has_the_cohort_results_warnings_changes_and_methods(store, html):
    text = "|".join(Page(html).text)
    fit = riskset.load_fit(store, "cox")
    ratio = fit.summary().hazard_ratio[SCRIPT, "hgb"]
    deaths = fit.dataset.status_count.sel(status=SCRIPT).item()
    for expected in (
        "|cox|13|1,371|",
        "Dropped 13 rows",
        f"|{deaths}|{ratio:.2f} (",
        "|1,371|"
        + str(1371 - json.loads(riskset.open_run(store).changes)["analyses"]["cox"]["rows"][0]),
        "This analysis is new.",
        "Cox regression [3] on sex and hgb. Ties were handled by Efron's method.",
    ):
        assert expected in text


def test_a_cube_of_patients_shows_only_its_mean(store, html):
    mean = riskset.open_run(store)["cox"].cif.sel(cause=SCRIPT).mean("profile").values
    assert f"<td>{100 * mean[0]:.1f}</td><td>{100 * mean[1]:.1f}</td>" in html
    assert "patient-" not in html and "largest_shift" not in html
    assert len(html) < 400_000


def test_a_plot_that_fails_costs_only_itself(store, monkeypatch):
    def fail(*_, **__):
        raise ValueError("a label")

    monkeypatch.setattr(figures, "plot", fail)
    html = render_report(riskset.open_run(store))
    assert "The forest plot could not be shown (ValueError)." in html
    assert "<caption>Cause-specific Cox regression</caption>" in html and "a label" not in html


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_runs_nothing_and_refuses_nothing(path, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync enable-logging=stderr dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    done = subprocess.run(
        [*command, path.as_uri()], capture_output=True, encoding="utf-8", timeout=120, check=True
    )
    Page(done.stdout).check_inert()
    assert re.search("<title>riskset run ", done.stdout)
    # A style or an image that the policy blocked would be logged to the console.
    assert "CONSOLE" not in done.stderr
