import io
import json

import numpy as np
import pandas as pd
import pytest

import riskset
from riskset.flows.cli import predict
from riskset.flows.config.load import load_config
from riskset.flows.run.server import is_chosen


def test_help_imports_no_heavy_library(project):
    script = (
        "import sys; from riskset.flows.cli.main import invoke; invoke(['--help']);"
        "print({'numpy', 'pandas', 'pydantic', 'dask', 'prefect'} & set(sys.modules))"
    )
    out = project.python("-c", script).out
    assert "predict" in out
    assert out.endswith("set()\n")


def test_check_describes_a_sound_config_and_writes_nothing(project):
    project.set(cohort={"missing": "drop"}, profiles="cohort")
    project.set(analyses={"main": project.fine_gray(formula="age + sex + hgb")})
    result = project.command("check", project.config)
    assert result.status == 0
    for fact in ("1,371", "death: 855, progression: 114", "`hgb` 13", "'sex[T.M]'", "122.0 kB"):
        assert fact in result.out
    assert not project.store.exists()


def test_check_lists_every_fault_at_once(project):
    analyses = {
        "a": project.fine_gray(formula="age + hgb + creat + agee", cause="relapse", link="logt"),
        "b": project.fine_gray(profiles=[{"age": 1, "sex": "X"}]),
    }
    project.set(analyses=analyses)
    result = project.command("check", project.config)
    assert result.status == 2
    for fault in ("`hgb` is missing", "`creat` is missing", "`agee`", "'relapse'", "'logt'", "'X'"):
        assert fault in result.err


def test_a_starter_config_runs_as_it_is(project):
    out = project.folder / "new" / "start.yaml"
    assert project.command("init", project.cohort, "--out", out).status == 0
    assert "hgb: 0.9% missing" in out.read_text()
    assert json.loads(out.with_name("riskset.schema.json").read_text())["title"] == "riskset"
    out.write_text(out.read_text() + "dask: {workers: 0}\n")
    assert project.command("run", out, "--no-prefect").status == 0
    fit = riskset.load_fit(out.parent / "runs" / "start", "hazards")
    assert list(fit.dataset.term) == ["age", "sex[T.M]"]
    assert project.command("init", project.cohort, "--out", out).status == 2


def test_a_starter_reads_dates_and_awkward_names(project, mgus2):
    index = pd.Timestamp("2001-01-01")
    columns = {
        "Patient ID": mgus2.id,
        "Index date": index,
        "End date": index + pd.to_timedelta(mgus2.time * 30, "D"),
        "Outcome": mgus2.status.replace({"censored": "Alive"}),
        "Age: years": mgus2.age,
        "smoker": mgus2.sex.map({"F": "no", "M": "yes"}),
    }
    pd.DataFrame(columns).to_csv(project.folder / "extract.csv", index=False)
    out = project.folder / "start.yaml"
    project.command("init", project.folder / "extract.csv", "--out", out)
    config = load_config(out)
    roles = [config.cohort[role] for role in ("time", "origin", "status", "id", "censored")]
    assert roles == ["End date", "Index date", "Outcome", "Patient ID", "Alive"]
    assert config.analyses["hazards"].arguments["formula"] == "`Age: years` + smoker"
    out.write_text(out.read_text() + "dask: {workers: 0}\n")
    assert project.command("check", out).status == 0


def test_a_starter_never_guesses_among_plain_codes(project, mgus2):
    codes = mgus2.status.map({"progression": 1, "censored": 2, "death": 3})
    mgus2.assign(status=codes).to_csv(project.folder / "extract.csv", index=False)
    out = project.folder / "start.yaml"
    assert "Fill in" in project.command("init", project.folder / "extract.csv", "--out", out).out
    result = project.command("check", out)
    assert result.status == 2
    assert "`censored` must be a status code" in result.err


@pytest.fixture
def stored(project):
    project.run()
    (project.folder / "new.csv").write_text("id,sex,age\n=1+1,M,70\nb,F,50\nc,F,61\n")
    return project, ("predict", project.store, "main", project.folder / "new.csv")


def test_predict_scores_a_file_batch_by_batch(stored, monkeypatch):
    project, command = stored
    monkeypatch.setattr(predict, "_CELLS_AT_ONCE", 4)
    table = pd.read_csv(io.StringIO(project.command(*command).out))
    fit = riskset.load_fit(project.store)
    expected = fit.predict({"age": [70, 50, 61], "sex": ["M", "F", "F"]}, [60, 120])
    np.testing.assert_allclose(table.cif, expected.cif.values.ravel())
    assert list(table.profile) == [0, 0, 1, 1, 2, 2]
    assert list(table.id[::2]) == ["'=1+1", "b", "c"]


def test_predict_reads_the_cohort_for_intervals(stored):
    project, command = stored
    out = project.folder / "risks.parquet"
    project.command(*command, "--times", "24", "--uncertainty", "influence", "--out", out)
    cohort = riskset.Cohort(project.cohort, censored="censored")
    fit = riskset.fine_gray(cohort, "age + sex", "progression")
    expected = fit.predict({"age": [70, 50, 61], "sex": ["M", "F", "F"]}, 24)
    np.testing.assert_allclose(pd.read_parquet(out).cif_se, expected.cif_se.values.ravel())


def test_predict_leaves_no_file_after_a_fault(stored):
    project, command = stored
    (project.folder / "new.csv").write_text("sex,age\nX,70\n")
    result = project.command(*command, "--out", project.folder / "risks.csv")
    assert result.status == 2
    assert "Unseen: 'X'" in result.err
    assert not list(project.folder.glob("*risks*"))


def test_simulate_writes_the_rows_of_the_function(project):
    out = project.folder / "simulated"
    assert project.command("simulate", out, "--rows", 500, "--terms", 3, "--days").status == 0
    pd.testing.assert_frame_equal(pd.read_parquet(out), riskset.simulate(500, terms=3, days=True))


def test_serve_needs_a_schedule_and_a_store_for_each(project):
    assert "has no `schedule`" in project.command("serve", project.config).err
    project.set(schedule={"interval": 60})
    assert "share a store" in project.command("serve", project.config, project.config).err


def test_a_login_to_prefect_cloud_is_used_only_when_the_environment_names_it():
    cloud = "https://api.prefect.cloud/api"
    assert not is_chosen(cloud, {})
    assert is_chosen(cloud, {"PREFECT_API_URL": cloud})
    assert is_chosen("http://127.0.0.1:4200/api", {})
