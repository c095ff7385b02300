"""What a release stored opens whole, and gives the answers that it gave then."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from promises.write_stored import ANALYSES, COHORT, PROFILES, TIMES, answers, patients

import riskset
from riskset.flows.cli.main import invoke
from riskset.flows.report import render_report
from riskset.pipelines.errors import OptionError

ARCHIVE = Path(__file__).parent / "stored-0.1.0.tar.xz"

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def cohort():
    return riskset.Cohort(patients(), **COHORT)


def check_answers(fit, stored, name):
    found = answers(fit)
    for question, expected in json.loads((stored / "answers.json").read_text())[name].items():
        np.testing.assert_allclose(found[question], expected, 1e-7, 1e-12, err_msg=question)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_stored_analysis_gives_the_same_answers(name, stored, cohort):
    check_answers(riskset.load_fit(stored / "runs", name, cohort=cohort), stored, name)


def test_a_saved_fit_gives_the_same_answers_and_the_same_risks_without_its_rows(stored, cohort):
    check_answers(riskset.load_fit(stored / "saved", cohort=cohort), stored, "cox")
    risks = riskset.load_fit(stored / "saved").predict(PROFILES, TIMES)
    np.testing.assert_allclose(risks.cif, riskset.open_run(stored / "runs")["cox"].cif, 1e-10)


def test_a_stored_run_is_shown_and_reported(stored, capsys):
    assert invoke(["show", str(stored / "runs"), "--run", "latest"]) == 0
    assert set(ANALYSES) <= set(capsys.readouterr().out.splitlines())
    html = render_report(riskset.open_run(stored / "runs"))
    assert "could not be shown" not in html
    for sentence in (
        "by proportional-odds regression on age, per SD and sex",
        "Rows were clustered by family.",
        "Baselines were stratified by sex (death). The fit was repeated on 6 bootstrap replicates.",
        "The penalty was lasso, and λ was chosen among 5 values by 3-fold cross-validation.",
        "Distribution: weibull (death); lognormal (progression).",
        "There were 64 draws in 2 chains. Prior: normal.",
        "Exposure was time-dependent, starting at treated. The fit was by logistic",
        "in up to 10 risk groups. The scores are from this cohort.",
    ):
        assert sentence in html


def test_a_stored_analysis_is_refitted_with_the_options_of_its_config(stored, cohort):
    refitted = riskset.load_fit(stored / "runs", "breslow").refit(cohort)
    direct = riskset.cause_specific_cox(cohort, "age * sex", ties="breslow")
    xr.testing.assert_identical(refitted.dataset, direct.dataset)


def test_a_fit_whose_options_were_never_stored_is_not_refitted(stored, cohort):
    for fit in riskset.load_fit(stored / "saved"), riskset.load_fit(stored / "runs", "score"):
        with pytest.raises(OptionError, match=f"did not record options. Call `riskset.{fit.model}"):
            fit.refit(cohort)
