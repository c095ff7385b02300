"""A specification is true of its model, and `check` tells what it knows before any fit."""

import json
import re
import warnings

import pandas as pd
import pytest

import riskset
from riskset.flows.cli.main import invoke
from riskset.pipelines.errors import OptionError
from riskset.pipelines.models import MODELS, specification_of
from riskset.pipelines.results.access import profile_columns

HAZARD = {"formula": "age + hgb", "strata": "sex"}
PATH = {"lambdas": [0.01]}
OPTIONS = {
    "describe": {"columns": ["age", "hgb"], "by": "sex"},
    "aalen_johansen": {"by": "sex"},
    "fine_gray": HAZARD | {"cause": "death", "censoring_strata": "centre", "cluster": "centre"},
    "cause_specific_cox": {"formula": {"death": "hgb", "progression": "age"}, "strata": "sex"},
    "fine_gray_path": HAZARD | PATH | {"cause": "death", "administrative_end": "end"},
    "cox_path": HAZARD | PATH,
    "parametric": {"formula": "hgb"},
    "bayesian_weibull": {"formula": "hgb", "draws": 32, "chains": 2},
    "case_base": {"formula": "time + hgb + exposed", "exposure": "start", "ratio": 2},
    "treatment_effect": {"treatment": "sex", "propensity": "hgb", "times": [60]},
    "score": {"risk": "risk", "cause": "death", "times": [60]},
    "cross_validate": {
        "fit": "cause_specific_cox",
        "cause": "death",
        "times": [60],
        "by": "centre",
    },
    "recalibrate": {"fit": "cause_specific_cox", "cause": "death", "times": [60]},
}
WRONG = {
    "describe": {"by": 3},
    "aalen_johansen": {"by": 3},
    "fine_gray": {"link": "probit"},
    "cause_specific_cox": {"ties": "exact"},
    "fine_gray_path": {"administrative_end": ["end", "age"]},
    "cox_path": {"select": "best"},
    "parametric": {"distribution": ["weibull", "gamma"]},
    "bayesian_weibull": {"chains": 0},
    "case_base": {"penalty": "mcp"},
    "treatment_effect": {"estimand": "atc"},
    "score": {"groups": 0},
    "cross_validate": {"folds": 1},
    "recalibrate": {"times": -1},
}


@pytest.fixture
def table(mgus2):
    rows = mgus2.iloc[::3].astype({"status": str})
    start = (rows.id % 30).where(rows.id % 4 == 0)
    return rows.assign(centre=rows.id % 5, end=500, start=start, risk=rows.hgb / 20)


@pytest.fixture
def command(tmp_path, capsys):
    def run(name, table, analyses, cohort=(), **keys):
        table.to_parquet(tmp_path / "cohort.parquet")
        cohort = {"source": "cohort.parquet", "censored": "censored", **dict(cohort)}
        config = {"cohort": cohort, "store": "runs", "analyses": analyses, "dask": {"workers": 0}}
        (tmp_path / "config.yaml").write_text(json.dumps(config | keys))
        flags = ["--no-prefect"] * (name == "run")
        return invoke([name, str(tmp_path / "config.yaml"), *flags]), *capsys.readouterr()

    return run


def as_analyses(options):
    return {model: {"model": model, **OPTIONS[model], **own} for model, own in options.items()}


@pytest.mark.parametrize("model", MODELS)
def test_a_model_reads_the_columns_that_it_declares_and_keeps_its_warnings(model, table):
    specification, options = specification_of(model), OPTIONS[model]
    whole = riskset.Cohort(table, censored="censored")
    if "fit" in options:
        options = options | {"fit": riskset.cause_specific_cox(whole, "age")}
    reads = specification.reads(specification.given(options, whole))
    declared = {"time", "status", *reads.of_rows, *reads.nullable, reads.cluster} - {None}
    # One row has a cause that is spelled amiss, and no row is censored with the code "lost".
    rows = table[sorted(declared)].assign(status=table.status.where(table.id != 1, "Death"))
    rows = rows if model != "cause_specific_cox" else table[sorted(declared)]
    cohort = riskset.Cohort(rows, censored=["censored", "lost"], missing="drop")
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = specification.function(cohort, **options)
    assert fit.dataset.attrs["n_rows"] == len(rows.dropna(subset=reads.of_rows))
    assert [str(each.message) for each in caught if str(each.message) not in str(fit)] == []
    if specification.traits.predicts:
        asked = reads.of_rows if specification.judged else reads.of_profiles
        assert set(profile_columns(fit)) == set(asked)
        assert (fit.dataset.sizes["cause"] == 1) == specification.traits.one_cause


@pytest.mark.parametrize("model", MODELS)
def test_a_wrong_option_is_refused_before_the_source_is_opened(model):
    [option] = WRONG[model]
    with pytest.raises(OptionError, match=f"`{option}`"):
        getattr(riskset, model)(riskset.Cohort("absent.parquet"), **OPTIONS[model] | WRONG[model])


def test_check_finds_the_wrong_option_of_every_model_at_once(command, table):
    wrong = WRONG | {"aalen_johansen": {"by": "sexe"}, "fine_gray_path": {"gamma": 3}}
    wrong["describe"] = {"by": "sexes"}
    del wrong["recalibrate"]  # The schema refuses its one option, before any other check.
    status, _, errors = command("check", table, as_analyses(wrong), {"missing": "drop"})
    assert status == 2
    for model, [option] in wrong.items():
        [line] = [each for each in errors.splitlines() if f" {model}: " in f" {each}"]
        assert ("sexe" if option == "by" else f"`{option}`") in line


def test_check_knows_which_models_take_start_stop_rows(command, table):
    late = table.assign(entry=table.time / 2).dropna(subset="hgb")
    rows = pd.concat([late.assign(entry=0.0, time=late.entry, status="censored"), late])
    analyses = as_analyses({model: {} for model in MODELS})
    status, _, errors = command("check", rows, analyses, {"entry": "entry", "id": "id"})
    [line] = [each for each in errors.splitlines() if "does not take start-stop rows" in each]
    refused = "fine_gray, fine_gray_path, parametric, bayesian_weibull, treatment_effect, "
    refused += "recalibrate, score, cross_validate:"
    assert status == 2 and refused in line


def test_check_asks_a_profile_for_its_exposure(command, table):
    keys = {"times": 60, "profiles": {"hgb": 12}}
    analyses = as_analyses({"case_base": {}})
    status, _, errors = command("check", table, analyses, {"missing": "drop"}, **keys)
    assert status == 2 and "In `profiles`" in errors and "`exposed`" in errors


def test_the_notes_of_the_rows_show_in_check_the_printout_and_the_report(command, table, tmp_path):
    rows = table.assign(status=table.status.where(table.id != 1, "Death"))
    analyses = as_analyses({"fine_gray": {"formula": "age^2 + hgb"}})
    cohort = {"missing": "drop", "censored": ["censored", "lost"]}
    with warnings.catch_warnings(action="error", category=riskset.RisksetWarning):
        _, checked, _ = command("check", rows, analyses, cohort)
    _, printed, _ = command("run", rows, analyses, cohort)
    [report] = (tmp_path / "runs").glob("*/report.html")
    for text in checked, printed, report.read_text("utf-8"):
        for note in "Dropped", "lost", "Death", r"I\(age\^2\)":
            assert re.search(f'(Note|<li>|"note">).*{note}', text)
    for text in printed, report.read_text("utf-8"):
        assert "With only 5 clusters" in text
