"""One run that uses most of the declared libraries, so that their lowest versions get tried."""

import numpy as np
import pytest

import riskset

pytestmark = pytest.mark.slow


def test_a_run_through_prefect_and_workers_with_a_report(project):
    trees = {"model": "case_base", "formula": "age + time", "method": "boost", "ratio": 5}
    analyses = {
        "main": project.fine_gray(formula="bs(age, df=4) + sex", profiles="cohort"),
        "trees": trees | {"boost": {"num_iterations": 5}, "predict": False},
    }
    project.set(analyses=analyses, dask={"workers": 1, "threads": 1})
    result = project.python("-m", "riskset.flows.cli", "run", project.config)
    assert result.status == 0, result.err

    cohort = riskset.Cohort(project.cohort, censored="censored")
    fit = riskset.fine_gray(cohort, "bs(age, df=4) + sex", "progression")
    expected = fit.predict(cohort, [60, 120]).cif
    np.testing.assert_allclose(project.results()["main"].cif, expected, rtol=1e-9)
    assert "data:image/svg" in (project.store / project.latest() / "report.html").read_text(
        encoding="utf-8"
    )
    assert "--no-prefect" in project.command("run", "--help").out
