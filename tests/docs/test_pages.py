"""The manual's links lead somewhere, and its tables are true of the code."""

import inspect
import re
from urllib.parse import unquote

import pandas as pd
import pytest
from docs.pages import FENCED, PAGES, ROOT, read
from docs.write_api import SECTIONS, reference, store_page

import riskset
from riskset.pipelines.models import MODELS, fit_class


def prose(page):
    return FENCED.sub("", read(page))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, "data/README.md"])
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s:]+)\)", re.sub(r"`[^`\n]*`|\$\$.*?\$\$", "", prose(page))):
        name, _, anchor = unquote(link).partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_api_reference_is_current():
    assert read("docs/api.md") == reference(), "Run `python tests/docs/write_api.py`."


def test_the_documented_variables_are_current():
    page = read("docs/store.md")
    assert page == store_page(), "Run `python tests/docs/write_api.py`."
    assert re.search(r"^\| `cif` \| profile, cause, time \|", page, re.MULTILINE)


def test_the_api_reference_has_every_public_name():
    listed = [name for names in SECTIONS.values() for name in names]
    assert sorted(listed) == sorted(riskset.__all__)


def what_models_take():
    """The table in choosing-a-model.md, as {row: {model: whether it says yes}}."""
    section = read("docs/choosing-a-model.md").partition("## What each model takes")[2]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    (_, *models), _, *rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {
        row: {model.strip("`"): cell == "yes" for model, cell in zip(models, cells, strict=True)}
        for row, *cells in rows
    }


TAKEN = what_models_take()


@pytest.mark.parametrize("row", [row for row in TAKEN if row.startswith("`")])
def test_models_have_the_options_and_methods_of_the_table(row):
    def has(model, name):
        if name.startswith("fit."):
            return hasattr(fit_class(model), name.removeprefix("fit."))
        return name in inspect.signature(getattr(riskset, model)).parameters

    for name in re.findall("`(.+?)`", row):
        assert TAKEN[row] == {model: has(model, name) for model in MODELS}


@pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
@pytest.mark.parametrize("row", [row for row in TAKEN if not row.startswith("`")])
def test_models_take_the_cohorts_of_the_table(row, mgus2):
    table = mgus2.assign(entry=mgus2.time / 2 * (mgus2.id % 2), weight=1 + mgus2.id % 2, risk=0.1)
    earlier = table.assign(entry=0.0, time=table.entry, status="censored").query("time > 0")
    cohort, formula = {}, "age"
    match row:
        case "Delayed entry":
            cohort = {"entry": "entry"}
        case "Start-stop rows":
            table, cohort = pd.concat([earlier, table]), {"entry": "entry", "id": "id"}
        case "Sampling weights":
            cohort = {"weight": "weight"}
        case "Frequency weights":
            cohort = {"weight": "weight", "weight_type": "frequency"}
        case "Events at time 0":
            table = table.assign(time=table.time - table.time.min())
        case _:
            assert row == "A formula for each cause"
            formula = {"death": "age", "progression": "sex"}
    offered = {"formula": formula, "cause": "death", "risk": "risk", "times": 60}
    offered |= {"lambdas": [0.01], "draws": 200, "ratio": 5}
    offered |= {"treatment": "sex", "propensity": "age", "columns": "age"}
    offered["fit"] = riskset.cause_specific_cox(riskset.Cohort(mgus2, censored="censored"), "age")

    def takes(model):
        function = getattr(riskset, model)
        names = offered.keys() & inspect.signature(function).parameters.keys()
        if model == "case_base":
            names.discard("lambdas")
        try:
            function(
                riskset.Cohort(table, censored="censored", **cohort),
                **{name: offered[name] for name in names},
            )
        except riskset.RisksetError:
            return False
        return "formula" in names or formula == "age"

    assert TAKEN[row] == {model: takes(model) for model in MODELS}
